"""A Dask worker's entry point for every task. It checks the worker's versions before it unpickles the real call.

A call may hold a user's formula as bytecode, which would crash another version of Python.
"""

from __future__ import annotations

import pickle
import sys

from distributed import get_worker

from pmqkd_jax import version
from pmqkd_jax.sweeps.errors import SweepError


def versions() -> tuple[str, str]:
    """The versions of Python and of this package in this process."""
    return "{}.{}".format(*sys.version_info), version.__version__


def _check_versions(expected: tuple[str, str], who: str) -> None:
    python, package = versions()
    expected_python, expected_package = expected
    if python != expected_python:
        raise SweepError(f"{who} runs Python {python}, but this is Python {expected_python}; use the same on both")
    if package != expected_package:
        raise SweepError(f"{who} has pmqkd_jax {package}, but this is version {expected_package}; install the same")


def run_call(client_versions: tuple[str, str], call: bytes) -> None:
    """Run a call from `tasks.pickled_call`. Every task checks the versions, since workers may join at any time."""
    try:
        worker = f"the worker {get_worker().address}"
    except ValueError:  # under Client.run, whose caller adds the address
        worker = "the worker"
    _check_versions(client_versions, worker)
    try:
        function, arguments = pickle.loads(call)
        function(*arguments)
    except Exception as error:
        kind = "" if isinstance(error, OSError | ValueError) else f"{type(error).__name__}: "
        raise SweepError(f"{worker} failed: {kind}{error}") from error
