"""The printed table fits a terminal, and stays one table for a program."""

import sys
from pathlib import Path

import pytest

from pmqkd_jax.cli.summary import summary
from pmqkd_jax.formats.results import load
from pmqkd_jax.model.grid import Variable
from pmqkd_jax.model.result import Result
from tests.support.made_up_results import result

COMPARISON = Path(__file__).parents[1] / "data/formats/v1/0.2/protocols.csv"
SETTINGS = ("key_rate", "mu", "nu", "p_signal", "p_weak", "p_vacuum", "plob")


@pytest.fixture
def printed(monkeypatch):
    def printed(dataset, width, *, on_terminal=True):
        monkeypatch.setenv("COLUMNS", str(width))
        monkeypatch.setattr(sys.stdout, "isatty", lambda: on_terminal)
        groups = (
            {name: Variable(x.dims, x.values) for name, x in one.items()} for one in (dataset.coords, dataset.data_vars)
        )
        described = {name: one.attrs for name, one in dataset.variables.items()}
        return summary(Result(dict(dataset.sizes), *groups, dataset.attrs, described))

    return printed


def tables_in(text):
    """Each table's cells, by their header."""
    tables = [[line.split() for line in part.splitlines()] for part in text.split("\n\n")[1:] if "shown" not in part]
    return [{name: cells for name, *cells in zip(*rows, strict=True)} for rows in tables]


@pytest.mark.parametrize("width", [60, 80, 120])
def test_a_comparison_fits_the_terminal_and_keeps_every_cell(printed, width):
    comparison = load(COMPARISON)
    [whole], text = tables_in(printed(comparison, width, on_terminal=False)), printed(comparison, width)
    parts = tables_in(text)
    assert max(map(len, text.splitlines())) <= width and len(parts) > 1
    assert all({*list(part)[:2]} == {"protocol", "distance_km"} for part in parts)
    assert [*{name: cells for part in parts for name, cells in part.items()}.items()] == [*whole.items()]


def test_a_table_that_fits_is_printed_as_for_a_program(printed):
    assert printed(load(COMPARISON), 400) == printed(load(COMPARISON), 40, on_terminal=False)


def test_rows_without_a_name_of_their_own_are_numbered(printed):
    parts = tables_in(printed(result({"point": 3}, SETTINGS, name=("point", ["a", "a", "b"])), 50))
    assert len(parts) > 1 and all(part["#"] == ["1", "2", "3"] for part in parts)


@pytest.mark.parametrize("count", [1, 30])
def test_long_text_is_wrapped_and_not_cut(printed, count):
    text = printed(result({"point": count}, SETTINGS, name=("point", ["far " * 30] * count)), 40)
    assert max(map(len, text.splitlines())) <= 40 and text.count("far") == 30 * min(count, 21)
