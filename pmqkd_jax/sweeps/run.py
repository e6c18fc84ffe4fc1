"""`sweep`: runs `optimize` over a large grid, a chunk at a time, into a store that can be resumed."""

from __future__ import annotations

import numbers
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pmqkd_jax.atomic import PathLike, as_path, check_writable
from pmqkd_jax.engine.devices import check_device
from pmqkd_jax.formats import zarr_store
from pmqkd_jax.inputs.axes import SizeLimit
from pmqkd_jax.inputs.call import Call
from pmqkd_jax.inputs.config import configurable
from pmqkd_jax.inputs.request import Request
from pmqkd_jax.inputs.span import make_request
from pmqkd_jax.model.common import NO_KEY, NOT_CONVERGED, OK, STATUSES
from pmqkd_jax.model.grid import Grid
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.study import STUDIES
from pmqkd_jax.progress import progress_bar
from pmqkd_jax.studies.outputs import warn_of
from pmqkd_jax.sweeps import report
from pmqkd_jax.sweeps.agreement import check_finished_points
from pmqkd_jax.sweeps.chunks import MOST_CHUNK_POINTS, chunk_lengths, chunks_of, count_chunks
from pmqkd_jax.sweeps.errors import SweepError
from pmqkd_jax.sweeps.executor import Executor
from pmqkd_jax.sweeps.job import Job
from pmqkd_jax.sweeps.ledger import finished_chunks, new_run
from pmqkd_jax.sweeps.store import Plan, create, is_vacant, repair_coordinates, stored_plan
from pmqkd_jax.sweeps.variables import chosen_variables, is_sensitivity

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

# With every variable this is most of a terabyte.
_SIZE_LIMIT = SizeLimit(10_000_000_000, "Use fewer values, or split the study into several sweeps")
MOST_WORKERS = 256
_ALWAYS_COUNTED = tuple(STATUSES[code] for code in (OK, NO_KEY, NOT_CONVERGED))


@configurable()
def sweep(
    path: PathLike,
    *,
    variables: str | Iterable[str] | None = None,
    scheduler: str | Client | None = None,
    workers: int | None = None,
    chunk_points: int | None = None,
    points: Any = None,
    profile: Any = None,
    bridge_gaps: bool = False,
    within: Mapping[str, Any] | None = None,
    per_sender: bool = False,
    sensitivity: bool = False,
    best: str | Iterable[str] | None = None,
    shared: str | Iterable[str] | None = None,
    objective: str | None = None,
    config: Any = None,
    device: str = "auto",
    progress: bool = False,
    **parameters: Any,
) -> xr.Dataset:
    """Run `optimize` over a grid of up to 1e10 points, a chunk at a time, into a Zarr store.

    The same call again does only the chunks that are unfinished. Until then their points have the status
    `pending`, and NaN for every number.

    Args:
        path: The store, ending in .zarr.
        variables: The results to store, such as `["key_rate", "plob"]`; by default all. `status` is always stored.
        scheduler: The address of a Dask scheduler, or a `Client`. Its workers must have this Python and this
            version of the package, and see the store at the same path.
        workers: Start this many worker processes on this machine instead.
        chunk_points: The most points in a chunk. A store that exists keeps the chunks that it has.
        points: A table with a row for each link, as for `optimize`.
        profile: A table of the link over time, such as a satellite pass, as for `optimize`.
        bridge_gaps: Whether to accept gaps in the times of `profile`, as for `optimize`.
        within: An interval for each setting that is to be confined, such as `{"mu": (0.01, 0.5)}`.
        per_sender: As for `optimize`.
        sensitivity: Also store the logarithmic derivative of the rate in each link parameter.
        best: The dimensions along which only the best value is kept, as for `optimize`.
        shared, objective: As for `optimize`. A chunk holds whole designs.
        config: A configuration that supplies further arguments, as for `optimize`.
        device: `"auto"`, `"cpu"` or `"gpu"`. On a cluster, this is the workers' device.
        progress: Print the size before and the count of each status after, on standard error, with a
            progress bar between if that is a terminal.
        **parameters: Link parameters, settings and choices, as for `optimize`.

    Returns:
        The store as a Dataset, whose values are read only when they are used. Its
        `encoding["status_counts"]` holds the number of points with each status.

    Raises:
        ValueError: For any bad input, and if `path` holds anything but this study as this code computes it.
            Nothing is written.
        OSError: If the disk or the cluster fails, or another run has the store. Finished chunks are kept.

    Example:
        >>> result = pm.sweep("rates.zarr", protocol="bb84", distance_km="0:100:25", variables="key_rate")
        >>> result["key_rate"].shape
        (5,)
        >>> result.encoding["status_counts"]
        {'ok': 5, 'no_key': 0, 'not_converged': 0}
    """
    call = Call(STUDIES["optimize"], parameters, points, profile, bridge_gaps, within, best, per_sender, config=config)
    request = make_request(replace(call, shared=shared, objective=objective), _SIZE_LIMIT)
    names = chosen_variables(request, variables, bool(sensitivity))
    request = replace(request, sensitivity=any(map(is_sensitivity, names)))
    chunk_points = _whole_number("chunk_points", chunk_points, MOST_CHUNK_POINTS)
    workers = _whole_number("workers", workers, MOST_WORKERS)
    if scheduler is not None and workers is not None:
        raise InputError("give either scheduler, to join a cluster, or workers, to start one; not both")
    check_device(device)
    if as_path(path).suffix.lower() != ".zarr":
        raise InputError(f"a sweep writes a Zarr store, so its path must end in .zarr, got {path}")
    store = Path(os.path.realpath(as_path(path)))  # workers have other working folders

    with ExitStack() as stack:
        executor = Executor(request, scheduler, workers, device, stack)
        if is_vacant(store):
            check_writable(store, folder=True)
            lengths = chunk_lengths(request.grid.sizes, chunk_points or executor.chunk_points(), request.sharing.dims)
            create(store, Plan(request, names, lengths, formula=executor.prepare()))
        tally = _run_pending_chunks(store, stored_plan(store, request, names), executor, progress)
    return _result(store, request, names, tally, progress)


def _whole_number(name: str, value: int | None, most: int) -> int | None:
    if value is None:
        return None
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and 1 <= value <= most and value == int(value)):
        raise InputError(f"{name} = {value!r} is not valid: it must be a whole number from 1 to {most:,}")
    return int(value)


@contextmanager
def _with_resume_advice(store: Path) -> Iterator[None]:
    advice = f"The finished chunks are kept in {store}: run the same sweep again to go on"
    try:
        yield
    except SweepError as error:
        raise SweepError(f"{error}. {advice}") from error.__cause__
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(advice)
        raise


def _run_pending_chunks(store: Path, plan: Plan, executor: Executor, progress: bool) -> Counter[str]:
    """Compute the unfinished chunks, and return the tally of the whole store."""
    request, grid = plan.request, plan.request.grid
    total = count_chunks(grid, plan.lengths)
    with new_run(store) as run, _with_resume_advice(store):
        done, tally = finished_chunks(store, plan.variables)
        if done or plan.formula:
            check_finished_points(store, plan, done, executor.dispatcher)
        repair_coordinates(store, plan)
        done_points = sum(tally[status] for status in STATUSES)
        if progress:
            report.print_plan(store, plan, done_points)
        if len(done) < total:
            job = Job(run, replace(request, grid=Grid({}, {})), plan.variables, plan.chunk_shape)
            with progress_bar("sweep", grid.count, shown=progress, done=done_points) as advance:
                executor.run_chunks(job, chunks_of(grid, plan.lengths, lambda name: name not in done), advance)
            done, tally = finished_chunks(store, plan.variables)
        if len(done) < total:
            raise SweepError(f"{total - len(done):,} of the chunks that were written are not in the store")
    return tally


def _result(
    store: Path, request: Request, variables: tuple[str, ...], tally: Counter[str], progress: bool
) -> xr.Dataset:
    counts = {status: tally[status] for status in STATUSES if status in _ALWAYS_COUNTED or tally[status]}
    if progress:
        report.print_summary(store, counts)
    warn_of(request, tally)
    result = zarr_store.read(store)[list(variables)]  # Zarr lists them in no fixed order
    result.encoding["status_counts"] = counts
    return result
