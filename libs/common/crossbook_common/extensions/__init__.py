"""These modules check, meter and run an asset's WebAssembly extension."""
