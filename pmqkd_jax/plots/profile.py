"""The figure of a pass: its loss against time, with the rows that are kept for the key highlighted."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from pmqkd_jax.model.common import BACKGROUND, DARK_COUNTS, LINK, NOISE_RULE, WINDOW
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.profile import Profile, steady_noise_hz
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.plots.canvas import Canvas
from pmqkd_jax.plots.layout import count_slices, too_many
from pmqkd_jax.plots.slices import Slice, cut, target_note
from pmqkd_jax.plots.sources import Source
from pmqkd_jax.plots.styles import PALETTE, colours_of, status_entries, text_entries
from pmqkd_jax.plots.text import joined, number

_TIME, _LOSS = Quantity("time_s", units="s"), LINK["loss_db"]
_NAMES = ("key_bits", *WINDOW)
_OF_NOISE = (*DARK_COUNTS, BACKGROUND.name, "gate_ns", "clock_hz")  # any of them may be a result, of `solve`


def _profile_of(sources: Sequence[Source]) -> Profile:
    for source in sources:
        if "profile" not in source.dataset.attrs or not source.dataset.variables.keys() >= {*_NAMES}:
            raise InputError(
                f"{source.name} holds no profile with its {', '.join(_NAMES)}. Compute it with a profile, "
                "and draw it with --plot or save it in any format but CSV"
            )
    if len({source.dataset.attrs["profile"] for source in sources}) > 1:
        raise InputError("kind profile draws one pass, and these results have different ones; draw each on its own")
    return Profile.from_sketch(sources[0].dataset.attrs["profile"])


def _draw_kept(ax: Axes, profile: Profile, piece: Slice, colour: str) -> Artist:
    bits, kept_s, limit = (piece.data[name].item() for name in _NAMES)
    rows = profile.ranked(float(piece.data.get("min_elevation_deg", np.nan)))
    seconds, is_kept = profile.durations_s[rows], np.zeros(len(profile.time_s), bool)
    # Among rows whose loss equals the limit, only the kept duration shows how many were kept.
    fits, loss = np.cumsum(seconds) - seconds / 2 <= kept_s, profile.loss_db[rows]
    is_kept[rows] = ((loss < limit) | ((loss == limit) & (fits | (np.sum(loss == limit) == 1)))) & (kept_s > 0)
    if profile.noise_hz is not None:
        link = {str(name): piece.data[name].values for name in piece.data.variables}
        most, exponent = (link.get(name, np.nan) for name in NOISE_RULE)
        ratios = profile.noise_over_light(float(steady_noise_hz(link)), float(exponent))
        is_kept[rows] = (loss <= limit) & (ratios[rows] <= most * (1 + 1e-9))
    # Where kept_s is a dimension, it is the user's upper limit and not the time kept.
    if bits > 0 and "bits_per_second" in piece.data:
        kept_s = bits / piece.data["bits_per_second"].item()
    outcome = f"${number(kept_s)}$ s kept, ${number(bits)}$ bits" if is_kept.any() else "no key"
    loss = np.where(is_kept, profile.loss_db, np.nan)
    # The shorter window lies on top. A dot shows a row that is kept alone.
    look = {"color": colour, "zorder": 3 - is_kept.mean()}
    ax.fill_between(
        profile.time_s, 0, 1, where=is_kept, transform=ax.get_xaxis_transform(), color=colour, alpha=0.12, lw=0
    )
    ax.plot(profile.time_s, loss, ls="none", marker=".", markersize=2.5, **look)
    return ax.plot(profile.time_s, loss, lw=2.2, label=joined([piece.label, outcome]), **look)[0]


def draw_profile(sources: Sequence[Source], canvas: Canvas) -> Axes:
    profile, options = _profile_of(sources), canvas.options
    if count_slices(sources, _NAMES[0]) > len(PALETTE):
        raise too_many("windows", sources, _NAMES[0])
    slices = cut(sources, [*_NAMES, "bits_per_second", *NOISE_RULE, *_OF_NOISE], {})
    x_range, y_range = options.xlim.on(_TIME, values=profile.time_s), options.ylim.on(_LOSS, values=profile.loss_db)
    (ax,) = canvas.panels(1, "the profile", (0, 0))
    (whole,) = ax.plot(profile.time_s, profile.loss_db, color="0.6", lw=1, label="not kept", zorder=1.5)
    colours = colours_of([piece.label for piece in slices], ())
    kept = [_draw_kept(ax, profile, piece, colour) for piece, colour in zip(slices, colours, strict=True)]
    ax.set(xlabel="Time (s)", ylabel="Loss of the profile (dB)")
    ax.set(xlim=x_range.around(*profile.time_s[[0, -1]]), ylim=y_range.around(*ax.get_ylim()))
    remarks = text_entries(target_note(sources, slices, []))
    counts = status_entries(slices, "pending", "not_converged", "invalid")
    canvas.finish([ax], [*remarks, *kept, whole, *counts], covered=True)
    return ax
