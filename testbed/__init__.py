"""This package runs real exchanges and brokers on loopback, for the tests and the benchmarks."""
