"""Runs of phase matching, whose counts come by phase group and whose key can be certified."""
