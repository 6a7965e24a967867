"""The commands with which an operator or an asset's admin manages a running exchange."""
