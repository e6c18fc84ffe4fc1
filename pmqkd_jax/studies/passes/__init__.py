"""Links whose loss varies in time: which rows of a profile to keep, and their pooled counts."""
