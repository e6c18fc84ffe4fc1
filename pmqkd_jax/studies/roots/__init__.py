"""`limits` and `solve`: root finding on the optimised rate."""
