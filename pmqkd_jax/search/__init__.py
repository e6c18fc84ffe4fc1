"""The optimiser, in pure JAX. It maximises a function within box bounds, and is independent of any protocol."""
