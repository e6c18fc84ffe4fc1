"""The examples of the README and the manual run and print what is shown, and their links lead somewhere."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import ndimage

import pmqkd_jax as pm
from experiments import manual, parameter_tables
from experiments.manual import commands
from pmqkd_jax.protocols.pm import PM
from pmqkd_jax.protocols.register import CHOICES, QUANTITIES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
QUICK = ("README.md", "counts.md", "files.md", "plots.md", "sweeps.md")  # the others' examples need many kernels
EVERY_PAGE = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)
    return [(language, code) for language, code in found if language in languages]


def slow_if(is_slow, value):
    return pytest.param(value, marks=[pytest.mark.slow] if is_slow else [], id=getattr(value, "name", value))


@pytest.mark.parametrize("page", [slow_if(p.name not in QUICK, p) for p in PAGES if blocks(p, "python", "console")])
def test_examples_run_and_print_what_is_shown(page, command, tmp_path):
    manual.copy_examples(tmp_path)
    names = {}
    for language, code in blocks(page, "python", "console", "sh"):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        for line, shown in commands(code):
            status, printed, errors = command(line)
            assert status == 0, f"{line}\n{errors}"
            for expected in shown if language == "console" else ():
                assert any(is_alike(expected, found) for found in printed.splitlines()), (
                    f"{line}\n{expected}\n{printed}"
                )
    pyplot.close("all")


def test_the_readme_begins_with_the_main_job():
    assert commands(blocks(PAGES[0], "sh")[0][1])[0].line.startswith("optimize --distance-km 0:500:1")


def test_a_command_comes_with_the_output_shown_below_it():
    text = "$ pmqkd one \\\n--flag\n...\nkey 1\n...\n$ pmqkd two\n"
    assert commands(text) == [("one  --flag", ["key 1"]), ("two", [])]


def is_alike(expected, found):
    """The same words, and numbers within 3%: an optimum's last digits move, and with them a run's random counts."""
    number = r"\d[\d,.]*(?:e[-+]?\d+)?"
    if re.sub(number, "0", expected).split() != re.sub(number, "0", found).split():
        return False
    one, other = (
        [float(x.replace(",", "").rstrip(".")) for x in re.findall(number, line)] for line in (expected, found)
    )
    return one == pytest.approx(other, rel=0.03, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", manual.PICTURES)
def test_a_page_shows_the_picture_that_its_command_draws(name, tmp_path):
    assert f'results/{name}"' in (ROOT / manual.PICTURES[name][0]).read_text(encoding="utf-8")
    stored, drawn = (pyplot.imread(path) for path in (ROOT / "results" / name, manual.draw(name, tmp_path)))
    assert looks_alike(stored, drawn)


def looks_alike(one, other):
    """Whether each colour's ink lies in the same places. Another Matplotlib moves everything by a few pixels."""

    def inks(picture):
        red, green, blue = np.moveaxis(picture[..., :3], -1, 0)
        for ink in (1 - picture[..., :3].max(axis=-1), red - green, blue - green):
            blurred = ndimage.gaussian_filter(ink, np.divide(ink.shape, 60))
            yield blurred[np.ix_(*(np.linspace(0, size - 1, 60).astype(int) for size in ink.shape))]

    return all(np.linalg.norm(a - b) < 0.3 * np.linalg.norm(a) for a, b in zip(inks(one), inks(other), strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("name", manual.PICTURES)
def test_the_comparison_of_pictures_allows_only_a_small_shift(name):
    picture = pyplot.imread(ROOT / "results" / name)
    shuffled = np.random.default_rng(0).permutation(picture.reshape(-1, 4)).reshape(picture.shape)
    moved = np.roll(picture, len(picture) // 20, axis=0)
    assert looks_alike(picture, np.roll(picture, (3, 3), axis=(0, 1)))
    for other in (shuffled, moved, picture[:, ::-1], picture[..., [2, 1, 0, 3]], np.ones_like(picture)):
        assert not looks_alike(picture, other)


@pytest.mark.parametrize(
    ("page", "files"),
    [("commands.md", ["study"]), ("tutorial.md", ["hardware"]), ("field-link.md", ["field", "settings"])],
)
def test_the_configurations_shown_are_those_shipped(page, files):
    shown = [tomllib.loads(text) for _, text in blocks(ROOT / "docs" / page, "toml")]
    assert shown == [tomllib.loads((ROOT / "docs" / "examples" / f"{name}.toml").read_text()) for name in files]


@pytest.mark.parametrize("name", ["counts", "network"])
def test_the_rows_shown_are_from_the_shipped_table(name):
    shown = blocks(ROOT / "docs" / f"{name}.md", "text")[0][1].splitlines()
    assert shown and set(shown) <= set((ROOT / "docs" / "examples" / f"{name}.csv").read_text().splitlines())


@EVERY_PAGE
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)$", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in headings]


def test_every_name_and_page_is_listed():
    text = parameter_tables.PAGE.read_text(encoding="utf-8")
    names = [name for name in (*QUANTITIES, *CHOICES) if not name.startswith("sensitivity_")]
    assert [name for name in names if f"`{name}`" not in text] == []
    assert text == parameter_tables.updated(text), "run python -m experiments.parameter_tables"
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text(encoding="utf-8")] == []


def test_the_defaults_in_the_manual_are_those_that_a_call_uses():
    text = parameter_tables.PAGE.read_text(encoding="utf-8")
    numbers = dict(re.findall(r"^\| `(\w+)` \| [^|]* \| ([-+.\de]+|inf) \|", text, re.M))
    options = dict(re.findall(r"^\| `(\w+)` \| `(\w+)` \|", text, re.M))
    used = {name: value.item() for name, value in pm.optimize(distance_km=1).coords.items() if name != "distance_km"}
    stated = {name: float(value) for name, value in numbers.items()} | options
    optional = {name: stated.pop(name) for name in stated.keys() - used.keys()}  # columns only where they are given
    assert stated == used and optional.keys() >= {"dead_time_ns", "extinction_db", "intensity_error", "phase_reference"}
    for name in optional.keys() - PM.parameters.keys() - PM.choices.keys():  # another protocol's
        assert optional.pop(name) == (QUANTITIES | CHOICES)[name].default
    link = {"distance_km": 1, "rounds": 1e12}
    assert pm.optimize(**link, **optional)["key_rate"].item() == pm.optimize(**link)["key_rate"].item()
    result = pm.analyze(ROOT / "docs" / "examples" / "counts.csv", mu=0.08, nu=0.0275)
    assert all(result[name] == stated[name] for name in ("epsilon", "ec_efficiency", "phase_slices", "bound"))


def test_the_epsilon_advised_for_a_secrecy_gives_that_secrecy():
    advice = re.search(r"for (\S+), ask for `epsilon=(\S+)`", (ROOT / "docs" / "model.md").read_text(encoding="utf-8"))
    result = pm.analyze(ROOT / "docs" / "examples" / "counts.csv", mu=0.08, nu=0.0275, epsilon=float(advice[2]))
    assert result.secrecy == pytest.approx(float(advice[1]), rel=1e-12, abs=0)


@pytest.mark.parametrize("file", ["single_photon.py", "with_counts.py"])
def test_the_protocol_shown_is_the_one_shipped_and_is_short(file):
    shipped = (ROOT / "docs" / "examples" / file).read_text(encoding="utf-8")
    assert shipped in [block[1] for block in blocks(ROOT / "docs" / "own-protocols.md", "python")]
    assert len(shipped.splitlines()) < 40
