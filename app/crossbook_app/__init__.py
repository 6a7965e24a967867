"""The `crossbook` command, which trades, reads files, audits, repairs and runs the services."""
