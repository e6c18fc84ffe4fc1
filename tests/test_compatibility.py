"""What users' programs and files rely on. Lines and samples are added here, and never changed or removed."""

import dataclasses
import inspect
import json
import re
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import pmqkd_jax as pm
from pmqkd_jax.cli.main import pmqkd
from pmqkd_jax.formats.contents import FORMAT_VERSION
from pmqkd_jax.model.common import STATUSES
from pmqkd_jax.model.units import factor_of
from pmqkd_jax.plots.options import KINDS, PLOBS, WIDTHS
from pmqkd_jax.protocols.register import CHOICES, QUANTITIES
from tests.support import samples
from tests.support.samples import V2, V3

DATA = Path(__file__).parent / "data"
DECLARATIONS = (pm.Ordered, pm.Parameter, pm.Probabilities, pm.Protocol, pm.Quantity, pm.Setting)
# Of a declaration, users rely on its arguments. These serve only the built-in protocols, and are free to change.
INTERNAL_ARGUMENTS = {
    *("aliases", "at_most", "even", "instead_of", "minor", "on_equal_arms", "slip", "usual"),
    *("choices", "concerns", "formulas", "enabled", "idle", "optional", "relations", "senders", "unranked"),
}
INTERNAL_MEMBERS = {"is_bright"}
# An optimum is flat, so its settings may differ. What they earn, and what a search finds, may not.
SHARP = {
    *("status", "protocol", "phase_slices", "key_rate", "key_bits", "kept_s", "duration_s", "reach_db"),
    *("own_key_rate", "site", "hub", "certified", "loss_db", "best_key_bits"),
}
# Of a report, these may differ too: prose, optimal settings, and differences of nearly equal numbers.
FREE_FIELDS = {"source", "unchecked", "best_settings", "residual", "correlations"}


def described(name, thing):
    yield name
    if dataclasses.is_dataclass(thing) and thing not in DECLARATIONS:
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(thing))
        yield from (
            f"{name}.{member}" for member in dir(thing) if not member.startswith("_") and member not in INTERNAL_MEMBERS
        )
    elif callable(thing) and thing is not pm.ModelWarning:
        for place, argument in enumerate(inspect.signature(thing).parameters.values()):
            position = f"{place}: " if argument.kind is argument.POSITIONAL_OR_KEYWORD else ""
            if not (thing in DECLARATIONS and argument.name in INTERNAL_ARGUMENTS):
                yield f"{name}({position}{argument.replace(annotation=argument.empty)})"


def public_api():
    lines = {f"quantity {name} default {quantity.default}" for name, quantity in QUANTITIES.items()}
    lines |= {f"choice {name} {option}" for name, choice in CHOICES.items() for option in choice.options}
    lines |= {f"choice {name} default {choice.default}" for name, choice in CHOICES.items()}
    lines |= {f"status {status}" for status in STATUSES}
    lines |= {
        f"plot {name} {one}"
        for name, options in (("kind", KINDS), ("plob", PLOBS), ("size", WIDTHS))
        for one in options
    }
    for prefix, module in (("pm", pm), ("pm.pure", pm.pure)):
        lines |= {line for name in module.__all__ for line in described(f"{prefix}.{name}", getattr(module, name))}
    for name, command in pmqkd.commands.items():
        lines |= {f"pmqkd {name}", *(f"pmqkd {name} {flag}" for option in command.params for flag in option.opts)}
    return sorted(lines)


def test_the_public_names_arguments_and_flags_are_those_listed():
    listed = (DATA / "public_api.txt").read_text().splitlines()
    # An argument that was required may have gained a default, and is then listed both ways.
    now_optional = [line for line in listed if f"{line[:-1]}=None)" in listed]
    assert sorted([*public_api(), *now_optional]) == listed


@pytest.mark.parametrize(
    ("name", "factors"),
    [
        ("distance_km", {"km": 1, "m": 1e-3}),
        ("attenuation_db_per_km", {"dB/km": 1, "dB/m": 1e3}),
        ("loss_db", {"dB": 1}),
        ("clock_hz", {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9, "THz": 1e12}),
        ("dark_count_hz", {"mHz": 1e-3, "cps": 1}),
        ("dead_time_ns", {"ps": 1e-3, "ns": 1, "us": 1e3, "µs": 1e3, "ms": 1e6}),
        ("duration_s", {"s": 1, "min": 60, "h": 3600, "d": 86400}),
        ("target", {"bit/round": 1}),
        ("target_bits_per_second", {"bit/s": 1, "kbit/s": 1e3, "Mbit/s": 1e6, "Gbit/s": 1e9}),
        ("target_bits", {"bit": 1, "kbit": 1e3, "Mbit": 1e6, "Gbit": 1e9}),
        ("window_rad", {"rad": 1, "mrad": 1e-3, "deg": np.pi / 180}),
        ("misalignment", {"%": 0.01}),
    ],
)
def test_the_units_keep_their_sizes(name, factors):
    assert {unit: float(factor_of(QUANTITIES[name], unit)) for unit in factors} == pytest.approx(factors)


def test_the_current_format_version_has_samples():
    assert (DATA / "formats" / f"v{FORMAT_VERSION}").is_dir()


@pytest.mark.parametrize("name", ["result.csv", "result.json", "result.nc", "result.mat", "result.zarr", "sweep.zarr"])
def test_version_1_results_open_whole(name):
    stored = pm.load(DATA / "formats" / "v1" / name)
    fresh = pm.optimize(distance_km=[0, 300, 600], rounds=[1e12, np.inf])
    assert stored["status"].values.tolist() == [["ok", "ok"], ["ok", "ok"], ["no_key", "no_key"]]
    assert stored["key_rate"].attrs["units"] == "bit/round"
    assert set(stored.variables) == set(pm.load(DATA / "formats" / "v1" / "result.json").variables)
    xr.testing.assert_allclose(stored, fresh[list(stored.data_vars)], rtol=1e-3, atol=0)
    np.testing.assert_allclose(
        pm.evaluate(points=stored)["key_rate"], stored["key_rate"].values.ravel(), rtol=1e-9, atol=0
    )


@pytest.mark.parametrize("name", ["points.csv", "points.xlsx"])
def test_version_1_points_files_open(name):
    found = pm.optimize(points=DATA / "formats" / "v1" / name)
    assert found["name"].values.tolist() == ["=near", "far"]
    np.testing.assert_allclose(found["key_rate"], [5.486251e-7, 5.763464e-9], rtol=1e-6, atol=0)


def test_version_1_configuration_and_counts_files_open(command):
    folder = DATA / "formats" / "v1"
    assert command(f"optimize --config {folder / 'study.toml'} -o out.nc")[0] == 0
    np.testing.assert_allclose(pm.load("out.nc")["key_rate"], [5.486251e-7, 5.763464e-9], rtol=1e-6, atol=0)
    key = pm.analyze(folder / "counts.csv", mu=0.0797, nu=0.0275, groups=[0, 1, 7])
    assert key.key_rate == pytest.approx(5.486251e-7, rel=0.1, abs=0)  # the counts expected at 300 km, rounded


def assert_values(result, expected, names, rtol):
    for name in names:
        found, stored = samples.column(result, name), expected["values"][name]
        if result[name].dtype.kind == "U":
            assert found == stored, name
        else:
            np.testing.assert_allclose(np.array(found, float), np.array(stored, float), rtol, atol=0, err_msg=name)


def each(kind, *, computed=False):
    """Every release's `results` or `reports`. To compute those of 0.3 compiles kernels that no other test uses."""
    cases = [
        pytest.param(
            release, name, id=f"{version}-{name}", marks=[pytest.mark.slow] if computed and version != "0.2" else []
        )
        for version, release in samples.RELEASES.items()
        for name in ([samples.HALF_DONE] if kind == "sweep" else getattr(release, kind))
    ]
    return pytest.mark.parametrize(("release", "name"), cases)


@each("results")
def test_a_stored_result_opens_whole(release, name):
    stored, expected = pm.load(release.folder / name), release.expected(name)
    assert dict(stored.sizes) == expected["sizes"]
    assert (set(stored.coords), set(stored.data_vars)) == (set(expected["coords"]), set(expected["data_vars"]))
    assert_values(stored, expected, expected["values"], rtol=0)
    if not name.endswith(".csv"):
        assert {name: stored[name].attrs.get("units") for name in stored.variables} == expected["units"]
        assert stored.attrs.items() >= expected["attrs"].items()


@each("results", computed=True)
def test_a_released_call_gives_the_same_columns_in_the_same_order(release, name):
    today, expected = release.results[name](), release.expected(name)
    found = samples.record(today)
    assert list(found["sizes"].items()) == list(expected["sizes"].items())
    for part in ("coords", "data_vars", "header", "units"):
        assert found[part] == expected[part], part
    assert found["attrs"].keys() >= expected["attrs"].keys()
    assert_values(today, expected, today.coords, rtol=1e-12)
    assert_values(today, expected, SHARP & {*today.data_vars}, rtol=1e-5)


def drawn(path, **options):
    return pm.plot(path, ax=Figure().subplots(), **options)


def test_a_pass_of_0_2_still_draws_its_profile():
    assert max(max(line.get_ydata(), default=0) for line in drawn(V2 / "pass.json", kind="profile").lines) == 60


def test_a_result_of_0_3_still_draws_the_words_that_were_typed():
    ax = drawn([V3 / "wording.json", V3 / "assurance.csv"], x="loss_db", plob="none")
    assert [line.get_label() for line in ax.lines[:2]] == [f"My counts, duration {x}" for x in ("$1$ min", "$24$ h")]


def assert_same_fields(today, stored, name=""):
    """New fields may follow the stored ones."""
    if isinstance(stored, dict):
        assert list(today)[: len(stored)] == list(stored), name
        for field, value in stored.items():
            if field in FREE_FIELDS:
                assert type(today[field]) is type(value), field
            else:
                assert_same_fields(today[field], value, field)
    elif isinstance(stored, list):
        for pair in zip(today, stored, strict=True):
            assert_same_fields(*pair, name)
    else:
        assert today == (pytest.approx(stored, rel=1e-6, abs=0) if isinstance(stored, float) else stored), name


@each("reports", computed=True)
def test_stored_counts_give_the_same_report_with_its_fields_in_the_same_order(release, name):
    text, today = (release.folder / name).read_text(), release.reports[name]()
    assert today.status == "ok" and today.key_bits > 0
    if name.endswith(".toml"):
        assert_same_fields(tomllib.loads(today.to_toml()), tomllib.loads(text))
    else:
        assert_same_fields(today.to_dict(), json.loads(text))


def test_the_hardware_file_of_0_2_serves_the_commands(command):
    config, expected = f"--config {V2 / 'hardware.toml'}", samples.RELEASES["0.2"].expected("hardware.csv")
    assert command(f"optimize {config} -o out.csv")[0] == 0
    assert Path("out.csv").read_text().splitlines()[0].split(",") == expected["header"]
    assert_values(pm.load("out.csv"), expected, ["dark_count", "rounds", "epsilon", "key_bits"], rtol=1e-6)
    assert command(f"simulate {config} -o run.csv")[0] == 0
    assert command(f"analyze run.csv {config} --mu 0.08 --nu 0.03")[0] == 0


def test_the_fitted_link_of_0_3_gives_the_key_that_its_fit_promised(command):
    assert command(f"optimize --config {V3 / 'fitted.toml'} -o out.nc") == (0, "", "")
    found, fit = pm.load("out.nc"), json.loads((V3 / "fit.json").read_text())
    assert (found["key_rate"] * found["rounds"]).item() == pytest.approx(fit["best_key_bits"], rel=1e-6, abs=0)


def test_the_fitted_blocks_of_0_3_serve_as_points():
    found, links = pm.optimize(points=V3 / "links.csv"), pm.load(V3 / "links.csv")
    np.testing.assert_allclose(found["key_rate"] * found["rounds"], links["best_key_bits"], rtol=1e-6, atol=0)


@each("sweep")
def test_a_half_done_sweep_opens(release, name):
    stored, expected = pm.load(release.folder / name), release.expected(name)
    is_done = np.array(samples.column(stored, "status")) != "pending"
    assert 0 < is_done.sum() < is_done.size
    rates = np.array([samples.column(stored, "key_rate"), expected["values"]["key_rate"]], float)
    np.testing.assert_array_equal(*rates[:, is_done])


@each("sweep", computed=True)
def test_a_half_done_sweep_resumes(release, name, tmp_path):
    store, expected = tmp_path / "sweep.zarr", release.expected(name)
    shutil.copytree(release.folder / name, store)
    before = pm.load(store)
    pending = before["status"] == "pending"
    release.sweep(store)
    after = pm.load(store)
    xr.testing.assert_equal(after.where(~pending), before.where(~pending))
    assert samples.record(after)["header"] == expected["header"]
    assert_values(after, expected, expected["values"], rtol=1e-6)


@pytest.mark.parametrize("release", samples.RELEASES.values(), ids=list(samples.RELEASES))
def test_every_sample_is_tested_and_names_no_machine(release):
    made = {*release.results, samples.HALF_DONE}
    assert {path.name for path in (release.folder / "expected").iterdir()} == {f"{name}.json" for name in made}
    assert all((release.folder / name).is_file() for name in release.reports)
    for path in release.folder.rglob("*"):
        if path.is_file() and "__pycache__" not in path.parts:
            assert not re.search(rb"/(home|tmp|Users|var|work)/|:\\+Users", path.read_bytes()), path
