"""jaxsketch beside its peers, on the same data in one run: `python -m experiments.benchmarks`."""
