"""Readers for the files that users write: delimited text, workbooks, Parquet and configuration."""
