"""This package authenticates callers, checks their permissions and enforces their limits."""
