"""The commands that run, audit, repair and move an exchange's servers."""
