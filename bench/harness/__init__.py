"""The exchanges, workloads, clients and reports that the parts of the benchmark share."""
