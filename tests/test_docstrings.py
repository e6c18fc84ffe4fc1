"""Every public function names its arguments and has an example, which gives what it says."""

import doctest
import inspect
import re

import pytest
from matplotlib import pyplot

import pmqkd_jax as pm
from pmqkd_jax import pure

PUBLIC = {f"{module.__name__}.{name}": getattr(module, name) for module in (pm, pure) for name in module.__all__}
FUNCTIONS = {name: thing for name, thing in PUBLIC.items() if inspect.isfunction(thing)}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_public_function_names_its_arguments_and_has_an_example(name):
    text = inspect.getdoc(FUNCTIONS[name])
    described = text.partition("Args:")[2].partition("Example:")[0]
    assert [
        one for one in inspect.signature(FUNCTIONS[name]).parameters if not re.search(rf"\b{one}\b", described)
    ] == []
    assert ">>>" in text.partition("Example:")[2]


@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if ">>>" in (inspect.getdoc(thing) or "")])
def test_an_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"pm": pm} | {name: getattr(pure, name) for name in pure.__all__}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, 0)
    results = doctest.DocTestRunner().run(example)
    pyplot.close("all")
    assert results.attempted and not results.failed
