"""The stored records. `make proto` generates this package from `proto/records`."""
