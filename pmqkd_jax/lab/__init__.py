"""Measured counts: the key they earn, and a simulator that draws them."""
