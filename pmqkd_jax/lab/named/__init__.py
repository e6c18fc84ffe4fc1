"""Runs whose counts are a fixed set of named numbers: those of the other protocols, and of users' own."""
