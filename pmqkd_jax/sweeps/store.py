"""The Zarr store of a sweep: how it is made, how it is recognised, and the bytes of its chunks."""

from __future__ import annotations

import errno
import json
import secrets
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pmqkd_jax.atomic import sync_folder, sync_tree
from pmqkd_jax.formats import zarr_store
from pmqkd_jax.formats.contents import FORMAT_VERSION, reading, stamped
from pmqkd_jax.inputs.request import Request
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.studies.outputs import as_text, attrs_in, result_of, texts_of
from pmqkd_jax.sweeps.chunks import Chunk
from pmqkd_jax.sweeps.configuration import configuration_of, differences
from pmqkd_jax.sweeps.errors import writing_to

PENDING = "pending"

# Results hardly compress where they vary, so a fast level is used. Level 1 saves 7% and takes three times as long.
_ZSTD_LEVEL = -1


@dataclass(frozen=True)
class Plan:
    """What a store holds. The request's dimensions are in the store's order."""

    request: Request
    variables: tuple[str, ...]
    lengths: dict[str, int]
    formula: dict[str, str] | None = None  # the record of a user's formula

    @property
    def chunk_shape(self) -> tuple[int, ...]:
        return tuple(self.lengths[dim] for dim in self.request.grid.sizes)


def encode(values: np.ndarray, chunk_shape: tuple[int, ...], options: tuple[str, ...] | None) -> bytes:
    """The bytes of one chunk of a variable. A text variable is given as indices into its `options`.

    Zarr's own writer is not used, as it commits each variable separately and those of a chunk must appear together.
    """
    from numcodecs import VLenUTF8, Zstd  # type: ignore[import-untyped]

    if values.shape != chunk_shape:  # Zarr stores a chunk at the edge at full size, and ignores the excess
        values = np.pad(values, [(0, full - size) for full, size in zip(chunk_shape, values.shape, strict=True)])
    flat = values.ravel()
    data = VLenUTF8().encode(as_text(flat, options, object)) if options else np.asarray(flat, "<f8")
    return bytes(Zstd(level=_ZSTD_LEVEL, checksum=True).encode(data))


def decode(array: Path, chunk: Chunk, chunk_shape: tuple[int, ...], options: tuple[str, ...] | None) -> np.ndarray:
    """The flat values that `encode` was given."""
    from numcodecs import VLenUTF8, Zstd

    data = Zstd(level=_ZSTD_LEVEL, checksum=True).decode((array / chunk.name).read_bytes())
    flat = VLenUTF8().decode(data) if options else np.frombuffer(data, "<f8")
    values = flat.reshape(chunk_shape or 1)[tuple(map(slice, chunk.grid.shape))].ravel()
    return np.select([values == text for text in options], range(len(options)), np.nan) if options else values


def _write_empty(folder: Path, plan: Plan) -> None:
    """Write the coordinates and metadata. A chunk without a file reads as its fill value: pending, or NaN."""
    import zarr
    from zarr.codecs import ZstdCodec

    grid, variants, texts = plan.request.grid, plan.request.variants, texts_of(plan.request)
    labels = result_of(plan.request, {}).to_xarray().drop_vars(plan.variables, errors="ignore")
    if "best" in labels.attrs or not variants.are_built_in:
        labels.attrs[zarr_store.ORDER] = "/".join([*map(str, labels.coords), *plan.variables])
    zarr_store.write(stamped(labels), folder)
    root = zarr.open_group(zarr_store.local_store(folder), mode="r+", use_consolidated=False)
    for name in plan.variables:
        root.create_array(
            name,
            shape=grid.shape,
            chunks=plan.chunk_shape,
            dtype=str if name in texts else "<f8",
            fill_value=PENDING if name == "status" else "" if name in texts else np.nan,
            compressors=ZstdCodec(level=_ZSTD_LEVEL, checksum=True),
            chunk_key_encoding={"name": "default", "separator": "."},
            dimension_names=tuple(grid.sizes),
            attributes=dict(attrs_in(plan.request, name)),
        )
    configuration = configuration_of(plan.request, plan.variables) | {"chunks": plan.lengths}
    if plan.formula:
        configuration["formula"] = plan.formula
    root.attrs["sweep"] = json.dumps(configuration, allow_nan=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Consolidated metadata is currently not part")
        zarr.consolidate_metadata(zarr_store.local_store(folder))
    sync_tree(folder)


@contextmanager
def _temporary_store(store: Path, plan: Plan) -> Iterator[Path]:
    """A temporary store without chunks, in the same folder as `store`."""
    folder = store.parent / f".pmqkd-{secrets.token_hex(6)}.zarr"
    try:
        with writing_to(store):
            _write_empty(folder, plan)
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def create(store: Path, plan: Plan) -> None:
    """Write an empty store under a temporary name, and move it into place unless another run has done so first."""
    with _temporary_store(store, plan) as folder:
        try:
            if store.is_dir():
                store.rmdir()  # fails unless it is empty
            folder.rename(store)
        except OSError as error:
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                raise
        sync_folder(store.parent)


def _has_readable_coordinates(store: Path) -> bool:
    try:
        with reading(store), zarr_store.read(store) as stored:
            stored.coords.to_dataset().load()
    except InputError:
        return False
    return True


def repair_coordinates(store: Path, plan: Plan) -> None:
    """Rewrite the coordinates from the store's own plan, if one is lost or damaged."""
    if _has_readable_coordinates(store):
        return
    with _temporary_store(store, plan) as folder:
        for array in [entry for entry in folder.iterdir() if entry.is_dir() and entry.name not in plan.variables]:
            shutil.rmtree(store / array.name, ignore_errors=True)
            array.rename(store / array.name)
        sync_folder(store)


def is_vacant(store: Path) -> bool:
    """Whether there is nothing at `store`, or an empty folder."""
    try:
        return next(store.iterdir(), None) is None
    except FileNotFoundError:
        return True
    except OSError as error:
        cause = "it is a file, not a folder" if store.is_file() else error.strerror
        raise InputError(f"cannot use {store} as the store of a sweep: {cause}") from None


def refusal(store: Path, reason: str) -> InputError:
    return InputError(f"{store} {reason}. It is left as it was; choose another name, or remove it yourself")


def stored_plan(store: Path, request: Request, variables: tuple[str, ...]) -> Plan:
    """The plan of an existing store, which must be of the same study. Nothing is written."""
    attrs = zarr_store.root_attrs(store)
    if "sweep" not in attrs:
        kind = "a saved result" if "pmqkd_jax_version" in attrs else "a folder with other things in it"
        raise refusal(store, f"is not the store of a sweep, but {kind}")
    version = attrs.get("format_version")
    if version != FORMAT_VERSION:
        raise refusal(store, f"has another layout: its format_version is {version}, not {FORMAT_VERSION}")
    try:
        stored = json.loads(attrs["sweep"])
        found = list(differences(stored, configuration_of(request, variables)))
        lengths = {dim: int(stored["chunks"][dim]) for dim in stored["dimensions"]}
    except (ValueError, TypeError, KeyError, AttributeError):
        raise refusal(store, "is damaged: its configuration cannot be read") from None
    if found:
        raise refusal(store, f"holds a different study: {'; '.join(found)}")
    for name in variables:
        if not (store / name / "zarr.json").is_file():
            raise refusal(store, f"is damaged: the variable {name} is missing")
    grid = replace(request.grid, sizes=stored["dimensions"])
    return Plan(replace(request, grid=grid), variables, lengths, stored.get("formula"))
