"""The calls behind the stored samples of each release, whose input files lie beside them.

`python -m tests.support.samples` writes the samples that are missing, and never changes one. To add one, add a line to
a release's `results` or `reports`. In `expected/`, each result has a record of how it was in memory, which no reader of
ours takes part in.
"""

import json
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import xarray as xr

import pmqkd_jax as pm

HALF_DONE = "half-done.zarr"
V2, V3 = (Path(__file__).parents[1] / "data" / "formats" / "v1" / version for version in ("0.2", "0.3"))


@dataclass(frozen=True)
class Release:
    folder: Path
    results: dict[str, Callable]  # Datasets, by their files. The ending picks the format
    reports: dict[str, Callable]  # an Analysis or a Fit: .json holds what `--json` prints, and .toml a fitted link
    sweep: Callable  # fills the store that it is given, in two chunks

    def expected(self, name):
        return json.loads((self.folder / "expected" / f"{name}.json").read_text(encoding="utf-8"))


_MEASURED = {"dark_count": "10Hz", "clock_hz": "1.25GHz", "duration_s": "20min"}
_FINITE = {"distance_km": [100, 600], "rounds": 1e12}
_SOURCES = {"extinction_db": "30dB", "intensity_error": "1%", "phase_reference": "compensated"}
_OWN = {"purity": [0.9, 0.99], "mu": 0.5, "nu": 0.1, "p_key": 0.9, "copies": 4}

_RESULTS_0_2 = {
    "hardware.csv": lambda: pm.optimize(config=V2 / "hardware.toml"),
    "measured.nc": lambda: pm.optimize(loss_db=[40, 60, 120], detector_efficiency="60%", **_MEASURED),
    "arms.json": lambda: pm.optimize(loss_a_db=20, loss_b_db=[20, 30], **_MEASURED),
    "sources.mat": lambda: pm.optimize(bound="discrete", phase_slices=8, **_SOURCES, **_FINITE),
    "grid.parquet": lambda: pm.optimize(protocol=["pm", "efficient_bb84"], loss_db=[30, 120], **_MEASURED),
    "efficient_bb84.csv": lambda: pm.optimize(protocol="efficient_bb84", afterpulse="1%", correctness=1e-15, **_FINITE),
    "sns.json": lambda: pm.optimize(protocol="sns", **_FINITE),
    "mode_pairing.mat": lambda: pm.optimize(protocol="mode_pairing", pairing_interval=1e4, **_FINITE),
    "protocols.csv": lambda: pm.optimize(protocol=["pm", "sns", "mode_pairing", "efficient_bb84"], **_FINITE),
    "best_protocol.json": lambda: pm.optimize(protocol=["pm", "efficient_bb84"], best="protocol", **_FINITE),
    "best_slices.csv": lambda: pm.optimize(bound="discrete", phase_slices=[4, 8], best="phase_slices", **_FINITE),
    "own.json": lambda: pm.evaluate(protocol=f"{V2 / 'protocol.py'}:MINE", **_OWN, **_FINITE),
    "own.csv": lambda: pm.evaluate(protocol=f"{V2 / 'protocol.py'}:MINE", **_OWN, **_FINITE),
    "pass.json": lambda: pm.optimize(
        protocol="efficient_bb84", profile=V2 / "profile.csv", clock_hz="100MHz", min_elevation_deg=10
    ),
    "limits.csv": lambda: pm.limits(rounds=[1e12, 1e13], in_db=True),
    "limits_arm.mat": lambda: pm.limits(rounds=1e12, distance_a_km=[100, 150]),
    "solve_bits.csv": lambda: pm.solve("duration_s", target=["1Mbit", "10Mbit"], loss_db=55, clock_hz="1GHz"),
    "solve_speed.json": lambda: pm.solve("dark_count_hz", target="10bit/s", loss_db=70, clock_hz="1GHz", rounds=1e12),
}


def _analysis_0_2():
    senders = {"mu_a": 0.04, "mu_b": 0.04, "nu_a": 0.01375, "nu_b": 0.01375, "p_signal": 0.77, "p_weak": 0.18}
    run = {"secrecy": 1e-6, "duration_s": 1000, "clock_hz": "1GHz", "groups": [0], "leaked_bits": 230_000}
    bound = {"bound": "discrete", "intensity_error": "0.1%", "extinction_db": 60}
    return pm.analyze(V2 / "counts.csv", **senders, **run, **bound)


def _sweep_0_2(store):
    grid = {"loss_db": [40, 60, 70, 120], "bound": ["chernoff", "joint"], "best": "bound"}
    return pm.sweep(store, **grid, **_MEASURED, variables=["key_rate", "key_bits", "bound"], chunk_points=2)


_OWN_COUNTS = f"{V3 / 'protocol.py'}:COUNTED"
_RUN = {"clock_hz": "1GHz", "duration_s": "1h"}
_BRIGHT = {"protocol": "pm_bright", "bound": "discrete", "signal_slices": 4}
_FIELD = {"background_hz": "8Hz", "duty_cycle": "50%", "phase_noise_rad": "0.2rad", "min_extinction_db": 40, **_RUN}
_DRIFT = {"linewidth_hz": "1kHz", "drift_rad_per_s": 3000, "pairing_interval": 1e4, "pairing_gap": 10}
_FIBRES = xr.DataArray([[40, 130], [60, 110], [230, 120]], coords={"node": list("ABC"), "site": ["West", "East"]})
_ARMS = {"distance_a_km": _FIBRES.sel(node="A", drop=True), "distance_b_km": _FIBRES.sel(node=["B", "C"])}
_PM = {"mu": 0.08, "nu": 0.0275, "p_signal": 0.77, "p_weak": 0.18, "kept_groups": [0, 1, 7], "rounds": 1e12}
_BB84_CHANCES = {"p_signal": 0.85, "p_weak": 0.1, "p_basis": 0.9}

_RESULTS_0_3 = {
    "bright.csv": lambda: pm.optimize(**_BRIGHT, **_FINITE),
    "senders.mat": lambda: pm.optimize(protocol="sns", loss_a_db=20, loss_b_db=[20, 30], rounds=1e12),
    "drift.json": lambda: pm.optimize(protocol="mode_pairing", loss_db=[30, 120], **_DRIFT, **_RUN),
    "block_clicks.parquet": lambda: pm.optimize(
        protocol="efficient_bb84", concentration="hoeffding", block_clicks=1e7, loss_db=[10, 30], clock_hz="1GHz"
    ),
    "shared.nc": lambda: pm.optimize(loss_db=[50, 60], shared="loss_db", objective="relative", **_FIELD),
    "plan.json": lambda: pm.solve("duration_s", target="1Mbit", loss_db=[50, 60], shared="loss_db", clock_hz="1GHz"),
    "assurance.csv": lambda: pm.optimize(loss_db=[60, 120], assurance="95%", **_RUN),
    "pass.json": lambda: pm.optimize(protocol="efficient_bb84", profile=V3 / "profile.csv", clock_hz="100MHz"),
    "best_site.mat": lambda: pm.optimize(**_ARMS, best="site", per_sender=True, **_RUN),
    "best_for_all.parquet": lambda: pm.optimize(points=V3 / "network.csv", best="hub", objective="worst", **_RUN),
    "wording.json": lambda: pm.optimize(
        protocol=_OWN_COUNTS, loss_db=[20, 40], clock_hz="1GHz", duration_s=["1min", "24h"]
    ),
    "keys.parquet": lambda: pm.analyze(V3 / "counts-blocks.csv", **_PM),
    "links.csv": lambda: pm.fit(V3 / "counts-blocks.csv", **_PM),
}
# What is declared of each counts file.
_DECLARED = {
    "pm_bright": {**_BRIGHT, "mu": 0.074, "nu": 0.42, "p_signal": 0.95, "p_bright": 0.03, "kept_groups": [0]},
    "efficient_bb84": {"protocol": "efficient_bb84", "mu": 0.49, "nu": 0.07, **_BB84_CHANCES},
    "sns": {"protocol": "sns", "mu": 0.48, "nu": 0.05},
    "mode_pairing": {"protocol": "mode_pairing", "mu": 0.4, "nu": 0.03, "p_signal": 0.2, "p_weak": 0.32},
    "own": {"protocol": _OWN_COUNTS, "p_key": 0.9},
}
_REPORTS_0_3 = {
    **{
        f"analysis-{name}.json": partial(pm.analyze, V3 / f"counts-{name}.csv", rounds=1e12, **declared)
        for name, declared in _DECLARED.items()
    },
    **dict.fromkeys(("fit.json", "fitted.toml"), partial(pm.fit, V3 / "counts-blocks.csv", pool=True, **_PM)),
}


def _sweep_0_3(store):
    grid = {"misalignment": [0.02, 0.03], "loss_db": [50, 60], "shared": "loss_db", "objective": "relative"}
    return pm.sweep(store, **grid, **_FIELD, variables=["key_rate", "own_key_rate"], chunk_points=2)


RELEASES = {
    "0.2": Release(V2, _RESULTS_0_2, {"analysis.json": _analysis_0_2}, _sweep_0_2),
    "0.3": Release(V3, _RESULTS_0_3, _REPORTS_0_3, _sweep_0_3),
}


def column(result, name):
    """A variable's values as a flat list, with text for the numbers that JSON lacks."""
    values = result[name].transpose(*sorted(result[name].dims)).values.ravel().tolist()
    return [str(value) if str(value) in ("nan", "inf") else value for value in values]


def record(result):
    with tempfile.TemporaryDirectory() as folder:
        pm.save(result, path := Path(folder) / "result.csv")
        header = path.read_text(encoding="utf-8").splitlines()[0].split(",")
    return {
        "sizes": dict(result.sizes),
        "coords": list(result.coords),
        "data_vars": list(result.data_vars),
        "header": header,
        "attrs": result.attrs,
        "units": {name: result[name].attrs.get("units") for name in result.variables},
        "values": {name: column(result, name) for name in result.variables},
    }


def _write_record(path, result):
    lines = (f"{json.dumps(part)}: {json.dumps(value, allow_nan=False)}" for part, value in record(result).items())
    (path.parent / "expected").mkdir(exist_ok=True)
    (path.parent / "expected" / f"{path.name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def _write_missing(release):
    for name, call in release.results.items():
        if not (path := release.folder / name).exists():
            pm.save(result := call(), path)
            _write_record(path, result)
    for name, call in release.reports.items():
        if (path := release.folder / name).exists():
            continue
        if path.suffix == ".toml":
            call().save(path)
        else:
            path.write_text(json.dumps(call().to_dict(), indent=2, allow_nan=False) + "\n", encoding="utf-8")
    if not (store := release.folder / HALF_DONE).exists():
        release.sweep(store)
        _write_record(store, pm.load(store))
        for path in [*store.rglob("c.1"), *store.rglob("c.1.0")]:  # the second chunk
            path.unlink()


if __name__ == "__main__":
    for one in RELEASES.values():
        _write_missing(one)
