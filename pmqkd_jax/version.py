"""The package's version, which stored results and cluster workers are checked against."""

__version__ = "0.3.0"
