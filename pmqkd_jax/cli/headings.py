"""The headings under which `--help` lists a command's options."""

from __future__ import annotations

from enum import Enum

from pmqkd_jax.model.common import ASSURANCE, BLOCK, LINK, WINDOW
from pmqkd_jax.model.formula import RUN
from pmqkd_jax.model.quantities import Parameter, Quantity
from pmqkd_jax.protocols.register import RELATIONS


class Heading(Enum):
    """In the order of the help."""

    QUESTION = "What to find"
    OWN = "Your protocol"
    LINK = "Link"
    HARDWARE = "Source and detectors"
    RUN = "Run and security"
    PROTOCOL = "Protocol"
    SETTINGS = "Settings"
    PROFILE = "Loss that varies in time"
    SEARCH = "Search"
    INPUT = "Input files"
    OUTPUT = "Output"
    PLOT = "Plot"
    COMPUTING = "Computing"
    OTHER = "Other options"


# What a formula reads of the run, and whatever stands in for that or follows from it, such as duration_s.
_OF_RUN = {*RUN, BLOCK, ASSURANCE.name}
_OF_RUN |= {name for one in RELATIONS if {one.source, one.target} & {*RUN} for name in (one.source, one.target)}


def heading_of(quantity: Quantity) -> Heading:
    """Where the flag of a built-in quantity belongs, going by its declaration."""
    if quantity.name in (*WINDOW, "min_elevation_deg"):
        return Heading.PROFILE
    if not isinstance(quantity, Parameter):
        return Heading.SETTINGS
    if quantity.name in _OF_RUN or quantity.units == "bit":
        return Heading.RUN
    if quantity.name in LINK and quantity.units in ("km", "dB", "dB/km"):
        return Heading.LINK
    return Heading.PROTOCOL if quantity.design or quantity.whole else Heading.HARDWARE
