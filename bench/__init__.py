"""The benchmarks. `python -m bench` prints each figure beside its baseline from the same run."""
