"""Writing and reading results in each supported file format."""
