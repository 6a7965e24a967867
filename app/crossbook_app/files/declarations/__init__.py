"""`crossbook apply` reads a TOML declaration here, and plans the changes that it calls for."""
