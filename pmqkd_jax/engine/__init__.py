"""Compiled kernels, and the batches, devices and cache that run them."""
