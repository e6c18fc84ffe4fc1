"""This checkout beside an earlier commit, in one run: the same columns and rates, and the same speed.

python -m experiments.against_release 7284236
"""

import argparse
import itertools
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import ExitStack
from io import BytesIO
from pathlib import Path
from subprocess import PIPE

import numpy as np
import pandas as pd

from experiments.links import typical_links

ROOT = Path(__file__).parents[1]
CALLS = (
    "optimize --distance-km 0:500:5 --rounds 1e12,inf --phase-slices 16,32 --clock-hz 1e9 --sensitivity",
    "optimize --distance-a-km 0:200:50 --distance-b-km 100 --rounds 1e13 --bound joint --within p_signal=0.5:0.7",
    "optimize --distance-km 0:400:50 --rounds 1e12 --bound gaussian",
    "optimize --distance-km 0:300:10 --protocol bb84 --sensitivity",
    "optimize --distance-km 0:500:10 --protocol mdi --within mu=0.1:0.5",
    "evaluate --distance-km 0:500:10 --rounds 1e12 --mu 0.08 --nu 0.03 --p-signal 0.8 --p-weak 0.15 --groups 1,3",
    "limits --rounds 1e12,inf --misalignment 3%,6%",
    "solve rounds --target 1e-7,1e-9 --distance-km 300,350,600",
)
_FOUR = "--protocol pm,sns,mode_pairing,efficient_bb84"
_HARDWARE = "--dark-count 100Hz --clock-hz 1GHz --dead-time-ns 40 --duration-s 1h --secrecy 1e-9"
_PASS = f"--profile {ROOT}/docs/examples/pass.csv --clock-hz 100MHz --extra-loss-db 0,5,10"
# Those that version 0.1 could not make.
LATER_CALLS = (
    f"optimize {_FOUR} --distance-km 0:500:20 --rounds 1e12,inf",
    f"optimize {_FOUR} --loss-db 0:90:10 {_HARDWARE} --gate-ns 0.3 --sensitivity",
    "optimize --distance-a-km 100 --distance-b-km 150 --loss-db 50,60 --rounds 1e13 --bound discrete --phase-slices 8"
    " --extinction-db 30 --intensity-error 1% --phase-reference compensated --sensitivity",
    "optimize --distance-km 0:500:50 --bound discrete --phase-slices 4,8 --best phase_slices",
    f"optimize --protocol pm,efficient_bb84 {_PASS} --sensitivity",
    f"optimize --protocol {ROOT}/docs/examples/single_photon.py:SINGLE_PHOTON --distance-km 0:150:30 --rounds 1e10"
    " --sensitivity",
    f"limits {_FOUR} {_HARDWARE}",
    f"solve clock_hz --target 1Mbit --loss-db 50,60 --duration-s 1h --dark-count 10Hz {_FOUR}",
)
CURVE = "optimize --distance-km 0:500:1 --rounds 1e12"
THROUGHPUT = """
import sys, time, pandas, pmqkd_jax as pm
links = pandas.read_pickle(sys.argv[1])
for bound in sys.stdin:
    start = time.perf_counter()
    pm.optimize(points=links, bound=bound.strip())
    print(time.perf_counter() - start, flush=True)
"""


def started(tree: Path, cache: Path, *arguments: str) -> subprocess.Popen[bytes]:
    """Python, with the package in `tree`."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    environment |= {"PYTHONPATH": str(tree), "PMQKD_CACHE_DIR": str(cache), "PYTHONWARNINGS": "ignore"}
    return subprocess.Popen([sys.executable, *arguments], cwd=tree, env=environment, stdin=PIPE, stdout=PIPE)


def run(tree: Path, cache: Path, call: str) -> tuple[float, bytes]:
    """The wall time and the CSV of a command."""
    start = time.perf_counter()
    process = started(tree, cache, "-m", "pmqkd_jax", *call.split(), "-o", "-")
    output = process.communicate()[0]
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, call)
    return time.perf_counter() - start, output


def is_first_release(tree: Path) -> bool:
    return b"0.1." in (tree / "pmqkd_jax" / "version.py").read_bytes()


def compare_results(trees: tuple[Path, Path], cache: Path) -> None:
    for call in CALLS if is_first_release(trees[0]) else CALLS + LATER_CALLS:
        outputs = (run(tree, cache, call)[1] for tree in trees)
        old, new = (pd.read_csv(BytesIO(output)) for output in outputs)
        name = "reach_km" if call.startswith("limits") else "key_rate"
        same = list(old) == list(new) and old["status"].equals(new["status"]) and old.isna().equals(new.isna())
        gap = (new[name] / old[name] - 1).abs().max()
        slopes = (new.filter(like="sensitivity") - old.filter(like="sensitivity")).abs().to_numpy()
        gaps = f"{name} to {gap:.0e}" + (
            f", sensitivities to {np.nanmax(slopes):.0e}" if "--sensitivity" in call else ""
        )
        print(f"{'same' if same else 'OTHER'} columns and statuses, {gaps}: {call}", flush=True)


def report(name: str, times: list[list[float]]) -> None:
    """`times` are pairs, taken in turns so that a slow spell of the machine hits both."""
    old, new = np.transpose(times)
    low, median, high = np.quantile(new / old, [0.25, 0.5, 0.75])
    print(
        f"{name}: {median:.2f} of the time, and in half of {len(times)} pairs {low:.2f} to {high:.2f}; "
        f"at best {new.min():.3f} s against {old.min():.3f} s"
    )


def compare_commands(trees: tuple[Path, Path], scratch: Path, repeats: int) -> None:
    commands = {"a curve": CURVE} | ({} if is_first_release(trees[0]) else {"four protocols": f"{CURVE} {_FOUR}"})
    for (name, call), which in itertools.product(commands.items(), ("first run", "later run")):
        caches = [[scratch / f"{name} {turn} {tree.name}" for tree in trees] for turn in range(repeats)]
        report(f"{name}, {which}", [[run(*pair, call)[0] for pair in zip(trees, own, strict=True)] for own in caches])


def compare_throughput(trees: tuple[Path, Path], scratch: Path, repeats: int) -> None:
    """Both processes stay alive, since the machine's speed drifts while one starts."""
    typical_links(100_000, 1e12).to_pickle(links := scratch / "links.pickle")

    def seconds(process: subprocess.Popen[bytes], bound: str) -> float:
        assert process.stdin and process.stdout
        process.stdin.write(f"{bound}\n".encode())
        process.stdin.flush()
        return float(process.stdout.readline())

    with ExitStack() as stack:
        pair = [stack.enter_context(started(tree, scratch / "cache", "-c", THROUGHPUT, str(links))) for tree in trees]
        for bound in ("chernoff", "joint"):
            times = [[seconds(process, bound) for process in pair] for _ in range(1 + 10 * repeats)]
            report(f"1e5 {bound} optima", times[1:])  # the first pair compiles


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--only", choices=("results", "speed"))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        archive = subprocess.check_output(["git", "archive", arguments.commit, "pmqkd_jax"], cwd=ROOT)
        with tarfile.open(fileobj=BytesIO(archive)) as files:
            files.extractall(scratch / "earlier", filter="data")
        if arguments.only != "speed":
            compare_results((scratch / "earlier", ROOT), scratch / "cache")
        if arguments.only != "results":
            compare_commands((scratch / "earlier", ROOT), scratch, arguments.repeats)
            compare_throughput((scratch / "earlier", ROOT), scratch, arguments.repeats)


if __name__ == "__main__":
    main()
