"""Verifies each device against reference optima and against the CPU, and times a few batch sizes."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from pmqkd_jax.engine.devices import Hardware
from pmqkd_jax.inputs.call import Call
from pmqkd_jax.inputs.span import make_request
from pmqkd_jax.model.grid import Floats
from pmqkd_jax.model.messages import ModelWarning
from pmqkd_jax.model.study import STUDIES
from pmqkd_jax.studies.runner import run_request

REFERENCE_TOLERANCE = 1e-6  # the accuracy of the reference optima
CPU_TOLERANCE = 1e-8
_LENGTHS = np.arange(1, 65) / 16  # multiples of a reference link's length. They include 1, and pass its reach
_BATCH_FACTORS = (0.25, 1, 4)
_MOST_TIMED_LINKS = 2**22

_NAMES = "distance_km attenuation_db_per_km detector_efficiency dark_count misalignment ec_efficiency rounds epsilon"


class Reference(NamedTuple):
    """A link, and its optimum from a search that shares no code with the package."""

    protocol: str
    hardware: tuple[float, ...]  # the values of `_NAMES`
    more: dict[str, float | str]
    key_rate: float

    @property
    def link(self) -> dict[str, float | str]:
        return {"protocol": self.protocol, **dict(zip(_NAMES.split(), self.hardware, strict=False)), **self.more}


# fmt: off
REFERENCES = (
    Reference("pm", (90.78, 0.225, 0.77, 5.4e-6, 0.098, 1.11, 1.9e9, 1.2e-16), {"phase_slices": 24}, 5.133881534e-7),
    Reference("pm_bright", (184.72, 0.226, 0.78, 1.1e-6, 0.006, 1.24, 1.3e8, 6.8e-6),
              {"bound": "discrete", "signal_slices": 4}, 5.446810809e-5),
    Reference("efficient_bb84", (64.0, 0.175, 0.22, 1.9e-10, 0.034, 1.22, 6.4e8, 1.1e-22), {}, 4.308946255e-4),
    Reference("sns", (208.88, 0.243, 0.23, 1.6e-6, 0.046, 1.23, 1.7e13, 6.6e-8), {}, 6.373610588e-7),
    Reference("mode_pairing", (184.07, 0.216, 0.24, 1.6e-7, 0.085, 1.15, 2.5e14, 3.2e-17),
              {"pairing_interval": 1500}, 5.711924760e-6),
    Reference("bb84", (100.0, 0.2, 0.2, 1e-8, 0.03, 1.1), {}, 1.380766959e-4),
    Reference("mdi", (100.0, 0.2, 0.2, 1e-8, 0.03, 1.1), {}, 2.413400392e-6),
)
# fmt: on


class Agreement(NamedTuple):
    """How one device did on the links of one protocol. Differences are relative, and inf if only one has key."""

    device: str
    protocol: str
    from_reference: float = np.nan
    from_cpu: float = np.nan  # the greatest over all links
    other_statuses: int = 0  # links whose status is not the CPU's
    error: str = ""  # why it could not compute

    @property
    def passed(self) -> bool:
        return self.from_reference <= REFERENCE_TOLERANCE and self.from_cpu <= CPU_TOLERANCE and not self.other_statuses


class Timing(NamedTuple):
    batch: int
    links: int
    seconds: float = np.nan
    from_reference: float = np.nan
    error: str = ""


def _optimised(hardware: Hardware, link: Mapping[str, object]) -> tuple[Floats, np.ndarray]:
    """The rates and the statuses."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        result = run_request(make_request(Call(STUDIES["optimize"], dict(link))), hardware)
    return result.data_vars["key_rate"].values, result.data_vars["status"].values


def _difference(found: Floats, expected: Floats | float) -> float:
    with np.errstate(all="ignore"):
        return float(np.where(found == expected, 0.0, np.abs(found / expected - 1)).max())


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0]


def agreements(cpu: Hardware, others: dict[str, Hardware]) -> Iterator[Agreement]:
    """Optimise each reference link at many lengths, on the CPU and on each of the `others`."""
    for reference in REFERENCES:
        link = reference.link | {"distance_km": reference.hardware[0] * _LENGTHS}
        on_cpu = _optimised(cpu, link)
        for name, hardware in ({"cpu": cpu} | others).items():
            try:
                rates, statuses = on_cpu if hardware is cpu else _optimised(hardware, link)
            except (RuntimeError, MemoryError) as error:  # what a bug report needs most
                yield Agreement(name, reference.protocol, error=_first_line(error))
                continue
            differences = _difference(rates[_LENGTHS == 1], reference.key_rate), _difference(rates, on_cpu[0])
            yield Agreement(name, reference.protocol, *differences, int((statuses != on_cpu[1]).sum()))


def timings(hardware: Hardware) -> Iterator[Timing]:
    """Finite-size optima of `pm` at batch sizes around that of the `hardware`, without the time to compile.

    A CPU runs its optimised code only for so many links, so the first of them is the reference link.
    """
    sizes = sorted({max(1, int(factor * hardware.batch)) for factor in _BATCH_FACTORS})
    # At least a batch for each thread, and too many links for the unoptimised code of a small job.
    count = int(np.clip(hardware.threads * len(hardware.devices) * sizes[-1], 2**17, _MOST_TIMED_LINKS))
    reference = REFERENCES[0]
    link = reference.link | {"distance_km": np.linspace(reference.hardware[0], 0, count)}
    for size in sizes:
        seconds = []
        try:
            for _ in range(3):
                start = time.perf_counter()
                rates, _ = _optimised(hardware.with_batch(size), link)
                seconds.append(time.perf_counter() - start)
        except (RuntimeError, MemoryError) as error:
            yield Timing(size, count, error=_first_line(error))
        else:
            yield Timing(size, count, min(seconds), _difference(rates[:1], reference.key_rate))
