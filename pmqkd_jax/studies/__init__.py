"""The studies optimize, evaluate, limits and solve, which return xarray Datasets."""
