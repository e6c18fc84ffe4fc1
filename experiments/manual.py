"""The pictures of the README and the manual that are drawn by the commands on their pages."""

import contextlib
import io
import re
import shlex
import shutil
import tempfile
from pathlib import Path
from typing import NamedTuple

from experiments.output import RESULTS
from pmqkd_jax.cli.main import run

ROOT = Path(__file__).parents[1]
# For each picture in results/: the page, and the file that one of its commands writes.
PICTURES = {
    "readme.png": ("README.md", "curve.png"),
    "tutorial.png": ("docs/tutorial.md", "curve.png"),
    "network.png": ("docs/network.md", "rates.png"),
}


class Command(NamedTuple):
    line: str  # without the program's name
    shown: list[str]  # the lines below it in its block, which in a console block are its output


def commands(text: str) -> list[Command]:
    """The `pmqkd` commands of a text, also one that follows an installation."""
    found = re.findall(
        r"^(?:\$ |pip install \S+ && )pmqkd (.*)\n((?:(?!\$|```).*\n)*)", text.replace("\\\n", " "), re.M
    )
    return [Command(line, [one for one in below.splitlines() if one != "..."]) for line, below in found]


def copy_examples(folder: Path) -> None:
    """Put the example files where the pages' commands look for them."""
    shutil.copytree(ROOT / "docs" / "examples", folder / "docs" / "examples")
    shutil.copy(ROOT / "docs" / "examples" / "hardware.toml", folder)


def draw(name: str, folder: Path) -> Path:
    """Run the page's commands in `folder`, until one has drawn the picture."""
    page, drawn = PICTURES[name]
    copy_examples(folder)
    for line, _ in commands((ROOT / page).read_text(encoding="utf-8")):
        with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
            if run(shlex.split(line)):
                raise RuntimeError(f"{page}: pmqkd {line} failed")
        if (folder / drawn).exists():
            return folder / drawn
    raise RuntimeError(f"no command of {page} writes {drawn}")


def main() -> None:
    for name in PICTURES:
        with tempfile.TemporaryDirectory() as folder:
            shutil.copyfile(draw(name, Path(folder)), RESULTS / name)


if __name__ == "__main__":
    main()
