"""The headings and the entries of `--help`."""

import re

import pytest

from pmqkd_jax.cli.arguments import Command
from pmqkd_jax.cli.main import pmqkd
from pmqkd_jax.protocols.register import QUANTITIES, valid_ranges

GROUPED = [name for name, command in pmqkd.commands.items() if isinstance(command, Command)]


def flags_by_heading(text):
    sections = re.findall(r"^(\w[\w ]*):\n((?:  .*\n)+)", text, re.MULTILINE)
    return {heading: re.findall(r"^  (?:-\w, )?(--[\w-]+)", body, re.MULTILINE) for heading, body in sections}


@pytest.mark.parametrize("name", GROUPED)
def test_every_option_stands_once_under_a_heading_with_no_empty_field(command, name):
    text = command(f"{name} --help")[1]
    sections = flags_by_heading(text)
    assert sections.pop("Other options") == ["--help"]
    flags = [one.opts[-1] for one in pmqkd.commands[name].params if one.opts[-1].startswith("--")]
    assert sorted(flag for listed in sections.values() for flag in listed) == sorted(flags)
    assert not re.search(r"(unit|default|valid): ?[];]", " ".join(text.split()))


def test_a_flag_stands_where_its_declaration_puts_it(command):
    text = command("optimize --help")[1]
    headings = {flag: heading for heading, flags in flags_by_heading(text).items() for flag in flags}
    expected = {
        "Link": "loss-db attenuation-db-per-km",
        "Source and detectors": "dark-count clock-hz extinction-db",
        "Run and security": "duration-s secrecy correctness",
        "Protocol": "bound phase-slices pairing-interval",
        "Settings": "mu groups",
        "Loss that varies in time": "profile kept-s",
        "Search": "within best",
        "Output": "output",
        "Plot": "plot xlim",
        "Computing": "device",
    }
    for heading, names in expected.items():
        assert {headings[f"--{name}"] for name in names.split()} == {heading}
    assert "[unit: s; default: optimised; valid: [0, inf]]" in " ".join(text.split())


def test_a_setting_is_described_for_the_protocols_that_use_it():
    assert valid_ranges("kept_s") == valid_ranges("loss_limit_db") == "[0, inf]"
    assert valid_ranges("nu").startswith("(0, 1) for pm, efficient_bb84,") and "bb84, mdi" in valid_ranges("mu")
    assert all(QUANTITIES[name].description.startswith("for pm: ") for name in ("nu", "groups"))
