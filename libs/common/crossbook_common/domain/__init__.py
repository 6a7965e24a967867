"""The trading rules that several services share: the catalog, grids, units and order checks."""
