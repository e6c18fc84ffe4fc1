"""The command line. Nothing here imports JAX until the arguments have passed their checks."""
