"""The `crossbook` command line, with one module for each group of commands."""
