"""Optimal key rates for phase-matching quantum key distribution.

Importing this package turns on JAX's float64 flag for the whole process. JAX itself is imported only when a
function needs it, so that the command line can print help and errors at once.
"""

import importlib as _importlib
import os as _os
import sys as _sys
import typing as _typing

from pmqkd_jax import sources as _sources  # noqa: F401  (records the state of the source files before they are read)
from pmqkd_jax.version import __version__

if "jax" in _sys.modules:
    _sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    _os.environ["JAX_ENABLE_X64"] = "1"

if _typing.TYPE_CHECKING:
    from pmqkd_jax import pure
    from pmqkd_jax.formats.results import load, save
    from pmqkd_jax.lab.analyze import Analysis, analyze
    from pmqkd_jax.lab.fit import Fit, fit
    from pmqkd_jax.lab.simulate import simulate
    from pmqkd_jax.model.messages import ModelWarning
    from pmqkd_jax.model.protocol import Protocol
    from pmqkd_jax.model.quantities import Ordered, Parameter, Probabilities, Quantity, Setting
    from pmqkd_jax.plots.figure import plot
    from pmqkd_jax.studies.api import evaluate, limits, optimize, solve
    from pmqkd_jax.sweeps.run import sweep

_HOMES = {
    "Analysis": "lab.analyze",
    "Fit": "lab.fit",
    "ModelWarning": "model.messages",
    "Ordered": "model.quantities",
    "Parameter": "model.quantities",
    "Probabilities": "model.quantities",
    "Protocol": "model.protocol",
    "Quantity": "model.quantities",
    "Setting": "model.quantities",
    "analyze": "lab.analyze",
    "evaluate": "studies.api",
    "fit": "lab.fit",
    "limits": "studies.api",
    "load": "formats.results",
    "optimize": "studies.api",
    "plot": "plots.figure",
    "save": "formats.results",
    "simulate": "lab.simulate",
    "solve": "studies.api",
    "sweep": "sweeps.run",
}

__all__ = [
    "Analysis",
    "Fit",
    "ModelWarning",
    "Ordered",
    "Parameter",
    "Probabilities",
    "Protocol",
    "Quantity",
    "Setting",
    "__version__",
    "analyze",
    "evaluate",
    "fit",
    "limits",
    "load",
    "optimize",
    "plot",
    "pure",
    "save",
    "simulate",
    "solve",
    "sweep",
]


def __getattr__(name: str) -> _typing.Any:
    if name == "pure":
        return _importlib.import_module("pmqkd_jax.pure")
    if name in _HOMES:
        return getattr(_importlib.import_module(f"pmqkd_jax.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'pmqkd_jax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
