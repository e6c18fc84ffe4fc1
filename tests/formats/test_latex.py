"""Tables for a paper."""

import re
import shutil
import subprocess
from decimal import ROUND_FLOOR
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from pmqkd_jax.formats import tex_numbers
from pmqkd_jax.formats.results import load, save
from pmqkd_jax.formats.rounding import exact
from pmqkd_jax.formats.tex_text import escaped, is_plain_symbol
from pmqkd_jax.model.messages import InputError, ModelWarning
from pmqkd_jax.protocols.register import QUANTITIES, attrs_of
from tests.support.made_up_results import NAMES, STORED_SHAPES, huge, result

SAMPLES = Path(__file__).parents[1] / "data/formats/v1/0.2"
TEXTS = [
    "[1] a",
    "*b",
    r"\input{x} $ & # ^ _ ~ % < > |",
    "\"a\" 'b' `c` “d” ‘e’ --- !` ,,",
    "Zürich, Łódź, Besançon, Ærø, Þingvellir, Ięva, Việt, Iași, naïve",
    "αβγ ΔΩΑ λ µs ά 5° ±2×10⁻³ … ½ ß",
]


def dataset(coords, **results):
    dims = [name for name, values in coords.items() if np.ndim(values)]
    found = xr.Dataset({name: (dims, values) for name, values in results.items()}, coords, {"study": "optimize"})
    for name, variable in found.variables.items():
        variable.attrs = attrs_of(name)
    return found


@pytest.fixture
def latex(tmp_path):
    def latex(result):
        save(result, tmp_path / "table.tex")
        return (tmp_path / "table.tex").read_text("ascii")

    return latex


def rows_in(text):
    return [[cell.strip() for cell in line[:-2].split("&")] for line in text.splitlines() if line.endswith(r"\\")]


def test_a_curve_has_units_few_digits_and_its_constants_in_the_caption(latex):
    curve = dataset(
        {"distance_km": [0.0, 12.5, 600], "rounds": np.inf, "misalignment": 0.03, "epsilon": 1.7e-10, "bound": "joint"},
        key_rate=[1.2399e-3, 9.9999e-7, 0],
        status=["ok", "not_converged", "no_key"],
        mu=[0.08126, 0.1, np.nan],
        groups=[3, 2, np.nan],
        alice_share=[0.5, 0.5, np.nan],
        tilt=[np.nan] * 3,
    )
    text = latex(curve)
    assert rows_in(text) == [
        ["$L$", "Key rate", "Status", r"$\mu$", "Phase"],
        ["(km)", "(bit/round)", "", "", "groups"],
        ["$0.0$", r"$1.23\times10^{-3}$", "ok", "$0.0813$", "$3$"],
        ["$12.5$", r"$9.99\times10^{-7}$", "not converged", "$0.1000$", "$2$"],
        ["$600.0$", "$0$", "no key", "--", "--"],
    ]
    assert r"joint bound; rounds $N=\infty$; misalignment $e_\mathrm{d}=3$\,\%" in text
    assert (
        r"$\epsilon=1.7\times10^{-10}$" in text
        and r"$\mu$, signal intensity" in text
        and "Rounded down: key rate." in text
    )
    assert rows_in(latex(curve.isel(distance_km=0)))[1:] == [
        ["Key rate (bit/round)", "$0.00123$"],
        [r"Signal intensity $\mu$", "$0.0813$"],
        ["Phase groups", "$3$"],
    ]


@pytest.mark.parametrize(("rounds", "named"), [(1e12, "Chernoff bound"), (np.inf, "even-photon bound")])
def test_the_caption_names_only_the_bound_that_was_used(latex, rounds, named):
    inputs = {"protocol": "pm", "bound": "chernoff", "asymptotic_bound": "even", "rounds": rounds}
    assert f"Inputs: protocol PM-QKD; {named}; rounds" in latex(dataset(inputs, key_rate=1e-3))


def test_what_is_promised_is_rounded_to_the_safe_side(latex):
    results = dict(key_bits=999_999.9, bits_per_second=12.39, reach_km=422.29, plob_from_km=258.01, phase_error=0.1001)
    cells = [row[1] for row in rows_in(latex(dataset({}, **results, certified=False)))[1:]]
    assert cells == [r"$9.99\times10^{5}$", "$12.3$", "$422.2$", "$258.1$", "$0.101$", "no"]


def test_no_printed_key_exceeds_the_computed_one():
    for keys in 10 ** np.random.default_rng(0).uniform([[-12], [-2], [3]], [[9], [0], [5]], (3, 100)):
        cells = tex_numbers.result_cells(exact(keys.tolist()), 3, ROUND_FLOOR)
        printed = np.array([float(re.sub(r"[$}]", "", cell.replace(r"\times10^{", "e"))) for cell in cells])
        assert ((0.99 * keys < printed) & (printed <= keys)).all()


@pytest.mark.parametrize(
    ("values", "cells"),
    [
        ([1e12, 1e13, np.inf], r"$10^{12}$ $10^{13}$ $\infty$"),
        ([1e-8, 2.5e-8, 0, np.nan], r"$1.0\times10^{-8}$ $2.5\times10^{-8}$ $0$ --"),
        ([1, 10**0.5, -10], "$1.000$ $3.162$ $-10.000$"),
        ([100.00001234, 100.00002234], "$100.00001$ $100.00002$"),
    ],
)
def test_inputs_stay_as_typed_and_distinct(values, cells):
    assert " ".join(tex_numbers.input_cells(exact(values))) == cells


def test_a_probability_is_not_rounded_to_one():
    assert tex_numbers.result_cells(exact([0.99962, 0.5]), 3) == ["$0.9996$", "$0.5000$"]


def test_a_fitted_value_stands_with_its_error_or_as_a_limit(latex):
    fit = dataset(
        {"block": ["a", "b"]},
        loss_db=[60.01234, 59.9],
        stderr_loss_db=[0.0123, 0.5],
        dark_count=[1.234e-8, 2.001e-9],
        stderr_dark_count=[5e-10, np.nan],
    )
    assert rows_in(latex(fit))[-2:] == [
        ["a", r"$60.012\pm0.013$", r"$(1.234\pm0.050)\times10^{-8}$"],
        ["b", r"$59.90\pm0.50$", r"$\le 2.01\times10^{-9}$"],
    ]


def test_minor_results_are_named_as_left_out_and_can_be_asked_for(latex):
    comparison = load(SAMPLES / "protocols.csv")
    assert "% Left out as minor: phase_error, gain" in (text := latex(comparison)) and "Gain" not in text
    assert "Gain" in latex(comparison[["key_rate", "gain"]])


def test_a_long_and_wide_table_is_split_without_losing_a_row(latex):
    names = ("key_rate", "mu", "nu", "p_signal", "p_weak", "p_vacuum", "plob", "bits_per_second")
    text = latex(result({"distance_km": 100}, names, distance_km=np.arange(100.0)))
    first_cells = [row[0] for row in rows_in(text) if row[0] not in ("$L$", "(km)", "")]
    assert first_cells == [f"${distance}$" for distance in range(100)] * 2 and "Continued" in text


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("[a] *", "{[}a{]} {*}"),
        (r"\x{$&#_%}", r"\textbackslash{}x\{\$\&\#\_\%\}"),
        ("^~<>|", r"\textasciicircum{}$\sim$$<$$>$$|$"),
        ("a--b''\n\nc", "a-{}-b'{}' c"),
        ("ü u\u0308 í μ", r"\"{u} \"{u} \'{\i} $\mu$"),
        ("東\0", "{[}U+6771{]}{[}U+0000{]}"),
    ],
)
def test_text_stays_text(text, expected):
    assert escaped(text) == expected


def test_only_symbols_that_are_sure_to_compile_are_used():
    assert all(is_plain_symbol(one.symbol) for one in QUANTITIES.values() if one.symbol)
    assert not any(map(is_plain_symbol, ["", r"\input{x}", r"\mathbb{R}", "a_b_c", "a_{b", "a$", r"\mux", "é"]))


def test_a_huge_table_is_refused_unread_and_other_outputs_are_kept(command):
    huge(Path("big.zarr"))
    status, _, error = command("convert big.zarr -o table.tex")
    assert status == 2 and "10,000,000,000 rows" in error and "--select" in error
    save(result({"distance_km": 201}, distance_km=np.arange(201.0)), "curve.nc")
    assert command("convert curve.nc -o table.tex -o curve.csv")[0] == 2
    assert Path("curve.csv").exists() and not Path("table.tex").exists()
    assert command("convert curve.nc --select distance_km=0:200:50 -o table.tex") == (0, "", "")


@pytest.mark.parametrize(
    "line",
    ["convert a.tex -o b.csv", "plot a.tex -o b.png", "optimize --points a.tex", "analyze a.tex --mu .1 --nu .01"],
)
def test_a_table_is_not_read_back(command, line):
    save(STORED_SHAPES["curve"](), "a.tex")
    status, _, error = command(line)
    assert status == 2 and "only ever written" in error


def test_neither_a_paper_nor_another_commands_table_is_replaced(command):
    Path("paper.tex").write_text(r"\documentclass{article}")
    with pytest.raises(InputError, match="is not a table that pmqkd_jax wrote"):
        save(STORED_SHAPES["curve"](), "paper.tex")
    assert Path("paper.tex").read_text() == r"\documentclass{article}"
    save(STORED_SHAPES["curve"](), "table.tex")
    Path("study.toml").write_text('output = "table.tex"')
    assert "holds a result of optimize" in command("limits --config study.toml")[2]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_tables_compile_and_fit_the_page(tmp_path):
    if subprocess.run(["kpsewhich", "booktabs.sty"], capture_output=True).returncode:
        pytest.skip("needs LaTeX's booktabs")
    texts = result(
        {"point": len(TEXTS)}, name=("point", TEXTS), **{"[a_b] & 5%": ("point", TEXTS[::-1]), "c#": TEXTS[2]}
    )
    own = {"long_name": "*" + TEXTS[2], "units": "µ_%", "role": "setting", "symbol": r"\bad{", "description": "a\n\\b"}
    texts["x"] = ("point", np.arange(len(TEXTS)) / 3, own)
    results = [texts, texts.isel(point=4), result({"distance_km": 200}, distance_km=np.arange(200.0))]
    results += [load(SAMPLES / name) for name in ("protocols.csv", "limits.csv", "solve_bits.csv", "own.json")]
    results += [make() for name, make in STORED_SHAPES.items() if name != "points"]
    for index, one in enumerate(results):
        save(one, tmp_path / f"{index}.tex")
    alphabets = [
        "".join(map(chr, range(start, start + 16))) for start in (*range(0, 0x250, 16), *range(0x370, 0x400, 16))
    ]
    with pytest.warns(ModelWarning, match=r"codes such as \[U\+6771\]"):
        save(
            result({"point": 14 + len(alphabets)}, name=("point", NAMES + [" ".join(x) for x in alphabets])),
            tmp_path / f"{len(results)}.tex",
        )
    inputs = "\n".join(rf"\input{{{index}.tex}}" for index in range(len(results) + 1))
    paper = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{inputs}\end{{document}}"
    (tmp_path / "paper.tex").write_text(paper)
    line = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "paper.tex"]
    run = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout[-2000:]
    log = (tmp_path / "paper.log").read_text(errors="replace")
    assert not re.findall(r".*(?:Overfull|Float too large|Missing character).*", log)


def test_a_comment_has_latex_for_what_is_not_ascii(latex):
    claimed = dataset({"distance_km": 1.0}, key_rate=0.5).assign_attrs(claim="key_bits are\nε-correct")
    assert "% key_bits are $\\varepsilon$-correct" in latex(claimed).splitlines()


def test_a_study_that_is_too_large_for_a_table_is_not_computed(command, monkeypatch):
    monkeypatch.setattr("pmqkd_jax.studies.runner.run_request", lambda *_: pytest.fail("it was computed"))
    status, _, error = command("optimize --distance-km 0:200:1 --misalignment 1%,2% --best misalignment -o table.tex")
    assert status == 2 and "201 rows" in error


@pytest.mark.parametrize(
    ("name", "value", "printed"), [("distance_km", 410.859, "$410.8$"), ("duration_s", 180.11, "$180.2$")]
)
def test_the_answer_of_solve_is_rounded_towards_meeting_the_target(latex, name, value, printed):
    solved = dataset({"target": [1e-7, 1e-8]}, **{name: [value, value]}, key_rate=[1e-7, 1e-8])
    assert printed in rows_in(latex(solved.assign_attrs(study="solve")))[-1]
