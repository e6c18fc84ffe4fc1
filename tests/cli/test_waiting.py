"""What a person at a terminal, or in a notebook, is told while and after a command runs."""

import sys
import types

import pytest

import pmqkd_jax as pm
from pmqkd_jax import progress
from pmqkd_jax.engine.dispatch import Dispatcher


@pytest.fixture
def notebook(monkeypatch):
    """The HTML that a stand-in for IPython is asked to show."""
    shown = []
    display = types.SimpleNamespace(HTML=str, display=lambda *_, **__: types.SimpleNamespace(update=shown.append))
    ipython = types.SimpleNamespace(get_ipython=lambda: types.SimpleNamespace(kernel=None), display=display)
    monkeypatch.setattr(progress, "sys", types.SimpleNamespace(modules={"IPython": ipython}))
    return shown


def test_a_notebook_is_told_of_compiling_only_the_first_time(notebook):
    scale = float(id(notebook))  # a formula that no cache has seen
    fresh = pm.Protocol(
        "fresh", lambda link, settings: link.eta * settings.x / scale, settings=[pm.Setting("x", high=1)]
    )
    for is_first in (True, False):
        notebook.clear()
        pm.evaluate(protocol=fresh, distance_km=[1, 2], x=0.5, progress=True)
        assert any("That happens once" in html for html in notebook) == is_first
        assert "2 of 2 points" in notebook[-2] and notebook[-1] == ""


def test_the_bar_follows_the_writing_of_a_large_file(notebook, command):
    assert (
        command("evaluate --distance-km 1:50000:1 --attenuation-db-per-km 0.01 --mu 0.08 --groups 3 -o big.csv")[0] == 0
    )
    assert [html.rpartition("> ")[2] for html in notebook if html.startswith("writing big.csv")][-1].startswith(
        "50,000 of"
    )


def test_a_terminal_is_told_what_was_written(command, monkeypatch):
    assert command("optimize --distance-km 0,100 -o a.csv") == (0, "", "")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    for line, said in {
        "optimize --distance-km 0,100 -o a.csv --plot a.png --size column": "wrote a.csv (2 points) and a.png",
        "convert a.csv -o a.nc": "wrote a.nc (2 points)",
        "plot a.csv -o b.png": "wrote b.png",
    }.items():
        assert command(line)[2].endswith(f"{said}\n")


def test_advice_on_memory_and_on_a_picture_as_output(command, monkeypatch):
    assert "use --plot" in command("optimize --distance-km 1 -o curve.png")[2]
    assert "give --plot" in command("optimize --distance-km 1 --xlim 0:4")[2]
    monkeypatch.setattr(Dispatcher, "optimize", lambda *_: bytearray(2**60))
    status, _, errors = command("optimize --distance-km 0:9:1")
    assert status == 1 and "out of memory with 10 points. `sweep`" in errors
