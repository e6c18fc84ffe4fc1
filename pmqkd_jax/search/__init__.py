"""The optimiser, in pure JAX: coordinates, starting points, the climb and the choice of groups."""
