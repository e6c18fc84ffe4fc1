"""The package's imports run one way, and a protocol's names stay in its own folder."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import pmqkd_jax
from pmqkd_jax.model.common import WINDOW
from pmqkd_jax.protocols.register import PROTOCOLS, SETTINGS

PACKAGE = Path(pmqkd_jax.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path.parent != PACKAGE or not path.name.startswith("__")
}
# Each may import itself and those that it lists.
_BASE = {"model", "version", "sources", "atomic", "cores", "progress"}
MAY_IMPORT = {
    **{name: {"model"} for name in _BASE},
    "physics": {"model"},
    "objectives": {"model", "physics", "search"},
    "search": {"physics"},
    "tables": _BASE,
    "protocols": {*_BASE, "physics", "objectives", "search"},
    "formats": {*_BASE, "tables", "protocols"},
    "inputs": {*_BASE, "protocols", "tables", "formats"},
    "engine": {*_BASE, "physics", "objectives", "search", "protocols", "inputs"},
    "pure": {*_BASE, "physics", "protocols", "engine"},
    "plots": {*_BASE, "protocols", "tables", "formats", "inputs"},
    "studies": {*_BASE, "physics", "protocols", "inputs", "engine"},
    "sweeps": {*_BASE, "protocols", "inputs", "engine", "tables", "formats", "studies"},
    "lab": {*_BASE, "physics", "objectives", "search", "protocols", "inputs", "engine", "tables", "studies"},
    "cli": {*_BASE, "protocols", "inputs", "engine", "tables", "formats", "studies", "plots", "lab", "sweeps"},
}
PROTOCOL_FOLDERS = tuple(
    f"protocols.{name}"
    for name in (*PROTOCOLS.keys() - {"bb84", "mdi"}, "baselines", "three_intensities", "two_senders")
)
# The released `pure.Settings`, and the flags of `analyze` and `simulate`, are phase matching's.
MAY_KNOW_A_PROTOCOL = (*PROTOCOL_FOLDERS, "protocols.register", "lab", "cli.lab", "pure")


TOP = "the package itself"  # which imports every layer, so that no layer may import it


def imports_in(source):
    """The package's modules that `source` imports in any way, within functions and for type checking too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for root, *parts in (name.split(".") for name in names):
            if root == "pmqkd_jax":
                yield next((name for name in map(".".join, (parts, parts[:-1])) if name in MODULES), TOP)


GRAPH = {module: {*imports_in(path.read_text(encoding="utf-8"))} - {module} for module, path in MODULES.items()}


@pytest.mark.parametrize(
    ("line", "found"),
    [
        ("import pmqkd_jax", TOP),
        ("import os, pmqkd_jax as pm", TOP),
        ("from pmqkd_jax import optimize", TOP),
        ("from pmqkd_jax import pure", "pure"),
        ("import pmqkd_jax.cli.main", "cli.main"),
        ("def f():\n from pmqkd_jax.cli import main", "cli.main"),
        ("from pmqkd_jax.cli.main import run", "cli.main"),
    ],
)
def test_every_kind_of_import_is_seen(line, found):
    assert list(imports_in(line)) == [found]


def layer(module):
    return module.partition(".")[0]


def test_no_imports_run_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(MODULES) > 100


def test_each_layer_imports_only_those_below_it():
    edges = [(module, other) for module, others in GRAPH.items() for other in others if layer(module) != layer(other)]
    assert [(module, other) for module, other in edges if layer(other) not in MAY_IMPORT[layer(module)]] == []


def test_only_a_protocols_own_folder_names_it_or_its_settings():
    # "groups" is also an English word, so it counts only as an attribute or a key.
    words = "|".join(SETTINGS.keys() - {"groups", *WINDOW})
    pattern = re.compile(rf"\b({words})\b|[\"']groups[\"']|\.groups\b(?!\()")
    for module in (module for module in MODULES if not module.startswith(MAY_KNOW_A_PROTOCOL)):
        code = re.sub(r'(?s)""".*?"""', "", MODULES[module].read_text(encoding="utf-8"))  # a docstring has examples
        assert not pattern.search(code), module
        assert not [other for other in GRAPH[module] if other.startswith(PROTOCOL_FOLDERS)], module


def test_declaring_a_protocol_imports_no_jax():
    program = "import sys, pmqkd_jax as pm; from pmqkd_jax.protocols.register import PROTOCOLS\n"
    program += "pm.Protocol('a', min, settings=[pm.Ordered('x', 'y')]); print(len(PROTOCOLS), 'jax' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == f"{len(PROTOCOLS)} False\n"


def test_the_tests_mirror_the_package():
    tests = Path(__file__).parent
    folders = {path.parent.relative_to(tests) for path in tests.rglob("test_*.py")}
    assert [folder for folder in folders if not (PACKAGE / folder).is_dir()] == []
    tested = {folder.parts[0] for folder in folders if folder.parts}
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == tested
