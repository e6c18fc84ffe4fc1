"""What users call, on xarray: optimize, evaluate, limits and solve."""
