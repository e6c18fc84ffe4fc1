"""A protocol of the user's own, in every study, format and command."""

import functools
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import pmqkd_jax as pm
from tests.support.own_protocols import EXAMPLE

# Its optimum is known: μ = purity, p_key = ½, and the rate is (η·purity/e − p_d)/4.
SOURCE = """
import jax.numpy as jnp
import pmqkd_jax as pm

def rate(link, settings):
    sifted = settings.p_key * (1 - settings.p_key)
    light = link.eta * settings.mu * jnp.exp(-settings.mu / link.purity)
    return sifted * light, sifted * link.dark_count, {"light": light}

MINE = pm.Protocol(
    "mine",
    rate=rate,
    parameters=[pm.Parameter("purity", default=0.99, low=0, high=1, label="Purity $5", symbol=r"\\pi")],
    settings=[pm.Setting("mu", low=0, high=1), pm.Setting("p_key", low=0, high=1)],
    results=[pm.Quantity("light")],
)
"""
exec(SOURCE, names := {"__name__": "a_notebook"})
MINE = names["MINE"]
GRID = {"distance_km": [0, 100, 400], "purity": [0.5, 0.9]}


def exact(distance_km, purity=0.99, dark_count=1e-8):
    return np.maximum(0.2 * 10 ** (-0.02 * distance_km) * purity / np.e - dark_count, 0) / 4


@functools.cache
def optimised():
    return pm.optimize(protocol=MINE, **GRID)


def close(found, expected, rtol=1e-9):
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=0)


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine.py").write_text(SOURCE)
    return "mine.py:MINE"


def test_optimize_and_evaluate():
    found = optimised()
    assert list(found.data_vars) == ["key_rate", "status", "mu", "p_key", "light", "plob", "plob_fibre"]
    assert (found["protocol"], "bound" in found.coords) == ("mine", False)
    close(found["key_rate"], exact(found["distance_km"], found["purity"]))
    close(found["mu"].isel(distance_km=1), GRID["purity"], 1e-5)
    assert list(found["status"].values[:, 0]) == ["ok", "ok", "no_key"]
    close(pm.evaluate(protocol=MINE, points=found)["key_rate"], found["key_rate"].values.ravel(), 0)
    pinned = pm.optimize(protocol=MINE, distance_km=100, p_key=0.9, within={"mu": (0, 0.2)})
    close(pinned["key_rate"], 0.09 * (0.002 * 0.2 * np.exp(-0.2 / 0.99) - 1e-8))


def test_limits_solve_and_sensitivities():
    close(pm.limits(protocol=MINE)["reach_km"], 50 * np.log10(0.2 * 0.99 / np.e / 1e-8), 2e-6)
    close(pm.solve("distance_km", target=exact(120), protocol=MINE)["distance_km"], 120, 1e-7)
    close(pm.solve("purity", target=exact(50, 0.3), protocol=MINE, distance_km=50)["purity"], 0.3, 1e-7)
    slopes = pm.optimize(protocol=MINE, distance_km=300, sensitivity=True)
    close(slopes["sensitivity_purity"], exact(300, dark_count=0) / exact(300), 1e-5)
    close(slopes["sensitivity_dark_count"], -1e-8 / 4 / exact(300), 1e-5)
    assert slopes["sensitivity_misalignment"] == 0


def test_a_reach_is_not_cut_off_by_dark_counts_that_the_rate_ignores_nor_by_a_nan_at_an_end():
    def rate(link, settings):
        return link.eta * link.distance_km / link.distance_km + link.misalignment * jnp.log(link.misalignment) * 1e-40

    protocol = pm.Protocol("ideal", rate=rate)
    found = pm.solve("misalignment", target=1e-41, protocol=protocol, distance_km=2000)
    close(found["misalignment"] * -np.log(found["misalignment"]), 0.1, 1e-7)
    close(pm.limits(protocol=protocol)["reach_km"], 50 * np.log10(0.2e40 / 0.03 / -np.log(0.03)), 2e-6)


@pytest.mark.slow
def test_the_pure_layer_takes_it_too():
    def best_rate(purity):
        return pm.pure.optimal_key_rate(pm.pure.Link.symmetric(100.0), protocol=MINE, parameters={"purity": purity})

    close(jax.value_and_grad(best_rate)(0.8), [exact(100, 0.8), exact(100, 1, 0)], 1e-6)
    rates = pm.pure.key_rate(pm.pure.Link.symmetric(100.0), {"mu": jnp.array([0.99, 2]), "p_key": 0.5}, protocol=MINE)
    close(rates, [exact(100), np.nan])


@pytest.mark.parametrize("ending", ["csv", "json", "nc", "mat", "zarr"])
def test_a_result_opens_and_plots_without_the_file(file, command, ending):
    assert command(f"optimize --protocol {file} --distance-km 0,100,400 --purity 50%,90% -o a.{ending}") == (0, "", "")
    assert command(f"evaluate --protocol={file} --points a.{ending} -o again.csv") == (0, "", "")
    Path("mine.py").unlink()
    stored = pm.load(f"a.{ending}")
    assert stored.equals(optimised()) and list(stored.data_vars) == list(optimised().data_vars)
    close(pm.load("again.csv")["key_rate"], stored["key_rate"], 0)
    legend = [text.get_text() for text in pm.plot(f"a.{ending}").get_legend().get_texts()]
    assert legend[0] == ("purity = $0.5$" if ending == "csv" else r"$\pi = 50\%$")
    panels = pm.plot(f"a.{ending}", kind="settings")
    assert len(panels) == (3 if ending == "csv" else 2)  # a CSV does not say which columns are settings
    pyplot.close("all")
    assert command(f"convert a.{ending} -o b.csv") == command(f"plot a.{ending} --x purity -o a.png") == (0, "", "")
    assert sorted(pd.read_csv("b.csv")) == sorted(pd.read_csv("again.csv"))


def test_its_names_become_flags_keys_and_columns(file, command):
    text = " ".join(command(f"optimize --protocol {file} --help")[1].split())
    assert (
        "--purity VALUES [no unit; default: 0.99; valid: [0, 1]]" in text and "--p-key" in text and "--nu" not in text
    )
    assert command("optimize --distance-km 1 --purity 0.9")[0] == 2
    Path("study.toml").write_text('protocol = "mine"\npurity = 0.5\npoints = "links.csv"\n[within]\np_key = [0, 0.6]')
    Path("links.csv").write_text("distance_km,mu,notes\n100,0.5,a\n200,,b\n")
    assert command(f"optimize --protocol {file} --config study.toml -o a.csv") == (0, "", "")
    close(pm.load("a.csv")["key_rate"], exact(np.array([100, 200]), 0.5))
    assert "purity = 2 is not valid" in command(f"optimize --protocol {file} --distance-km 1 --purity 2")[2]


def test_a_name_in_a_file_never_loads_code(file, command):
    Path("mine.py").write_text(f"open('ran', 'w').close()\n{SOURCE}")
    Path("study.toml").write_text(f'protocol = "{file}"\ndistance_km = 1')
    Path("links.csv").write_text(f"distance_km,protocol\n1,{file}\n")
    pm.save(optimised().assign_coords(protocol=file), "result.nc")
    for flags in ("--config study.toml", "--points links.csv", "--points result.nc"):
        status, _, errors = command(f"optimize {flags}")
        assert status == 2 and "loaded only by --protocol FILE.py:NAME" in errors
    for name in (pm.load("result.nc")["protocol"], pm.load("result.nc")["protocol"].values[()]):
        with pytest.raises(ValueError, match="unknown protocol"):
            pm.optimize(distance_km=1, protocol=name)
    assert command("plot result.nc -o a.png")[0] == 0
    assert not Path("ran").exists()


@pytest.mark.slow
def test_an_edit_meets_no_stale_cache_and_resumes_no_old_store(file, command):
    line = f"sweep --protocol {file} --distance-km 0:300:50 --chunk-points 2 -o a.zarr"
    assert command(line)[0] == 0
    Path("a.zarr/status/c.3").unlink()
    assert command(line)[0] == 0
    close(pm.load("a.zarr")["key_rate"], exact(np.arange(0, 301, 50)))
    Path("a.zarr/status/c.3").unlink()
    # It changes only the point that is still to be computed.
    Path("mine.py").write_text(SOURCE.replace("link.eta *", "link.eta * (1 + (link.distance_km > 299)) *"))
    status, _, errors = command(line)
    assert status == 2 and "begun with another formula" in errors
    program = f"import pmqkd_jax as pm; print(pm.optimize(protocol={file!r}, distance_km=300).key_rate.item())"
    close(float(subprocess.check_output([sys.executable, "-c", program])), exact(300, 2 * 0.99))


def test_a_changed_closure_is_seen_by_the_next_call():
    factors, scale = np.ones(5000), {"value": 1.0}

    @jax.jit  # whose trace JAX would keep
    def scaled(x):
        return x * scale["value"]

    def rate(link, settings):
        return scaled(link.eta * settings.x * jnp.asarray(factors)[(settings.x * 2500).astype(int)])

    protocol = pm.Protocol("closed", rate=rate, settings=[pm.Setting("x", high=1)])
    found = []
    for factors[2500], scale["value"] in ((1, 1), (2, 1), (2, 1 + 1e-14), (1, 1)):
        found.append(pm.evaluate(protocol=protocol, distance_km=0, x=1)["key_rate"].item())
    assert found == [0.2, 0.4, 0.4 * (1 + 1e-14), 0.2]


def test_a_files_neighbours_are_its_own(file):
    for factor in (1, 20):
        Path(f"by{factor}").mkdir()
        Path(f"by{factor}/constants.py").write_text(f"FACTOR = {factor}")
        Path(f"by{factor}/mine.py").write_text(
            "import constants" + SOURCE.replace("link.eta", "constants.FACTOR * link.eta")
        )
        found = pm.evaluate(protocol=f"by{factor}/{file}", distance_km=0, dark_count=0, mu=0.99, p_key=0.5)
        close(found["key_rate"], exact(0, factor * 0.99, 0))


def test_names_that_a_built_in_protocol_also_has_keep_their_meaning_in_a_csv(tmp_path):
    parameters, settings = [pm.Parameter("qber"), pm.Parameter("Gain")], [pm.Setting("Mu")]
    protocol = pm.Protocol(
        "mine", lambda link, s: link.eta * link.qber * link.Gain * s.Mu, parameters=parameters, settings=settings
    )
    found = pm.evaluate(protocol=protocol, distance_km=[0, 1, 2], qber=[0.01, 0.05], Gain=2, Mu=0.5)
    pm.save(found, tmp_path / "a.csv")
    assert pm.load(tmp_path / "a.csv").equals(found)


@pytest.mark.slow
def test_a_sweep_on_dask_needs_no_file_on_the_workers(file, tmp_path):
    shutil.copy(EXAMPLE, "photon.py")
    grid = {"protocol": "photon.py:SINGLE_PHOTON", "distance_km": "0:200:50", "g2": [0.01, 0.1], "rounds": 1e10}
    swept = pm.sweep(tmp_path / "a.zarr", workers=1, chunk_points=4, **grid)
    xr.testing.assert_equal(swept.compute(), pm.optimize(**grid))
    assert swept["key_rate"].sel(distance_km=50).min() > 0


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (lambda link, s: s.x if s.x > 0 else 0.0, r"cannot be traced.*test_own_protocols.py, line \d+.*jnp.where"),
        (lambda link, s: np.exp(s.x), "cannot be traced.*jax.numpy"),
        (lambda link, s: link.etta * s.x, "there is no 'etta' here, only .*eta_a"),
        (lambda link: 1.0, "cannot be traced.*positional argument"),
        (lambda link, s: jnp.ones(3) * s.x, r"single numbers .* shape \(3,\)"),
        (lambda link, s: (s.x, s.x, s.x), "returns 3 values"),
        (lambda link, s: None, "real numbers, but returns None"),
        (lambda link, s: s.x.astype("float32"), "need float64"),
        (lambda link, s: (s.x, 0.0, {"a": 1.0}), r"returns the results \['a'\], but declares \[\]"),
        (lambda link, s: jnp.log(-s.x - link.eta), "NaN or infinite at every setting"),
    ],
)
def test_a_rate_that_cannot_be_used_is_told_why(rate, message, tmp_path):
    protocol = pm.Protocol("faulty", rate=rate, settings=[pm.Setting("x", high=1)])
    for study in (pm.optimize, functools.partial(pm.evaluate, x=0.5), functools.partial(pm.sweep, tmp_path / "a.zarr")):
        with pytest.raises(ValueError, match=message):
            study(protocol=protocol, distance_km=[1, 2])
    assert not list(tmp_path.iterdir())


def test_a_link_without_any_rate_is_invalid_and_spoils_no_other():
    with pytest.warns(pm.ModelWarning, match="invalid at 1 point: the rate is NaN"):
        found = pm.evaluate(protocol=MINE, distance_km=0, purity=0, mu=[0, 0.5], p_key=0.5)
    assert list(found["status"].values) == ["invalid", "no_key"]


def test_an_input_that_the_rate_does_not_read_is_named():
    with pytest.warns(pm.ModelWarning) as caught:
        pm.optimize(protocol=MINE, distance_km=1, rounds=1e9, misalignment=0.1, bound="joint", nu=0.1)
    assert [str(warning.message) for warning in caught] == [
        "bound does not apply to mine, and is not used",
        "nu does not apply to mine, and is not used",
        "not used, as the rate of mine does not depend on it: misalignment, rounds",
    ]


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: pm.Setting("p key"), "cannot name a setting"),
        (lambda: pm.Setting("x", low=1, high=0), "must be a number below high"),
        (lambda: pm.Setting("n", low=1, whole=True), "two whole, valid ends"),
        (lambda: pm.Parameter("g", 2, high=1), "default = 2 is not valid"),
        (lambda: pm.Probabilities("p"), "two or more"),
        (lambda: pm.Protocol("a", rate=3), "needs a function"),
        (lambda: pm.Protocol("a", rate=min, settings=["mu"]), "list of Setting"),
        (lambda: pm.Protocol("a", rate=min, settings=[pm.Setting("rounds")]), "rounds is taken"),
        (lambda: pm.Protocol("a", rate=min, settings=[pm.Ordered("x", "x")]), "x is declared twice"),
        (lambda: pm.optimize(protocol=pm.Protocol("bb84", rate=min), distance_km=1), "another name"),
        (lambda: pm.optimize(protocol=pm.Protocol("a", min, parameters=[pm.Parameter("g")]), distance_km=1), "needs g"),
        (lambda: pm.optimize(protocol="absent.py:A", distance_km=1), "cannot read the protocol's file absent.py"),
        (lambda: pm.optimize(protocol=f"{EXAMPLE}:A", distance_km=1), "no Protocol called A; write .*:SINGLE_PHOTON"),
    ],
)
def test_a_faulty_declaration_is_refused(declare, message):
    with pytest.raises(ValueError, match=message):
        declare()


def test_a_setting_named_margin_is_not_taken_for_the_searchs_own():
    def rate(link, settings):
        return link.eta * settings.margin * (1 - settings.margin), link.dark_count

    own = pm.Protocol("hump", rate, settings=[pm.Setting("margin", low=0, high=1)])
    found = pm.optimize(protocol=own, distance_km=[10, 1000])
    assert found["status"].values.tolist() == ["ok", "no_key"]
    np.testing.assert_allclose(found["margin"], [0.5, np.nan], rtol=1e-5, atol=0)
