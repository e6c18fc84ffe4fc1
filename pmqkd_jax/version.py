"""The package's version, which stored results and cluster workers are checked against."""

import time

__version__ = "0.1.0"

# Source files that have changed since this moment may differ from the code that this process runs.
IMPORTED_AT = time.time()
