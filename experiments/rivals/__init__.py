"""Per-point searches that share no code with the package: the benchmark's baselines, and a check on its optima."""
