"""`plot`: a figure of one result or several."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pmqkd_jax.atomic import PathLike
from pmqkd_jax.formats.contents import reading
from pmqkd_jax.inputs.config import configurable
from pmqkd_jax.model.grid import Floats
from pmqkd_jax.model.wording import Wording
from pmqkd_jax.plots.options import check_kind, checked_options
from pmqkd_jax.plots.text import users_words

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    Plottable = xr.Dataset | xr.DataArray | PathLike
    AxisLimits = str | Sequence[float | str | None] | Floats


@configurable(())
def plot(
    *results: Plottable | Sequence[Plottable],
    ax: Axes | Sequence[Axes] | NDArray[np.object_] | None = None,
    x: str | None = None,
    y: str | None = None,
    kind: str | None = None,
    select: Mapping[str, object] | None = None,
    labels: Sequence[str] | None = None,
    xlim: AxisLimits | None = None,
    ylim: AxisLimits | None = None,
    clim: AxisLimits | None = None,
    size: str | float | Sequence[float | str] | None = None,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    math: bool = False,
    plob: str | bool | None = None,
    measured: object = None,
    ratio_to: PathLike | Mapping[str, object] | None = None,
    config: PathLike | Mapping[str, object] | None = None,
) -> Any:
    """Draw results: by default the key rate against distance with PLOB, and a line for each other value.

    Args:
        *results: Datasets, a `Fit`, or paths of saved results, or one list of them.
        ax: The Matplotlib axes to draw on; for a figure of panels, a sequence with one for each.
            By default a new pyplot figure.
        x: The coordinate along the x axis. By default the distance or loss, or a much longer axis.
        y: The variable to draw, which is the colour in a heat map. By default `key_rate`; for `limits` the
            reach, and for `solve` the parameter that was solved for. After `best`, a heat map shows the winner.
        kind: `"lines"`, `"heatmap"`, `"settings"` (a panel for each setting that applies), `"profile"` (a pass's
            loss against time) or `"fit"`. The last two are the default for one pass and for a fit; otherwise it is a
            heat map for two long axes or two labelled ones, or else lines. A heat map of the rows of `points`
            takes their text columns as axes.
        select: A slice by coordinate value, as for `load`. Of a .zarr or .nc file only what is drawn is read.
        labels: A legend entry for each result, printed as it is. By default what differs between the
            results, or else their file names.
        xlim, ylim: Limits in the quantity's own values, as `(0, 400)`, `(1e-9, None)` or `"1%:5%"`.
        clim: The same for the colours of a heat map.
        size: `"column"`, `"page"`, a width such as `"86mm"`, `"8.6x6cm"`, or a pair in inches. Not with `ax`.
        title, xlabel, ylabel: Text, printed as it is.
        math: Render `$...$` as mathematics in those three, in `labels` and in the names of points.
        plob: `"plob"` (detectors included), `"plob_fibre"` or `"none"`. By default the first, beside any key rate.
        measured: Points to draw over the result: the path of a table, a DataFrame or a mapping of columns.
        ratio_to: Draw each curve or map divided by this one: `"pm"`, `"rounds=1e12"` or `{"rounds": 1e12}`, a result's
            label or file, several of these with commas, or `"plob"`. If it names several curves, each other curve is
            divided by the one that agrees with it in the rest. Not with `measured` or `plob`.
        config: A TOML file, or a mapping, of these options. Keys that belong to other functions are ignored.

    Returns:
        The axes; for `kind="settings"` and for several heat maps, a flat array of them.

    Raises:
        ValueError: If the results cannot make one figure. The message says what to select.

    Example:
        >>> result = pm.optimize(protocol="bb84", distance_km=[0, 50])
        >>> ax = pm.plot(result, title="BB84")
        >>> ax.get_xlabel()
        'Distance (km)'
        >>> ax.figure.savefig("rates.png")
    """
    axes = {"x": x, "y": y, "xlim": xlim, "ylim": ylim, "clim": clim, "xlabel": xlabel, "ylabel": ylabel}
    options = axes | {"kind": kind, "size": size, "title": title, "math": math, "plob": plob, "measured": measured}
    with ExitStack() as on_failure:

        def new_figure(**settings: Any) -> Figure:
            """A figure that is registered with pyplot, so that `pyplot.show` and notebooks display it."""
            from matplotlib import pyplot

            figure = pyplot.figure(**settings)
            on_failure.callback(pyplot.close, figure)
            return figure

        drawn = draw(results, new_figure, ax=ax, select=select, labels=labels, ratio_to=ratio_to, **options)
        on_failure.pop_all()
    return drawn


def draw(
    results: Sequence[object],
    new_figure: Callable[..., Figure],
    *,
    ax: object = None,
    select: Mapping[str, object] | None = None,
    labels: Sequence[str] | None = None,
    **given: object,
) -> Axes | NDArray[np.object_]:
    """`plot`, with `new_figure` to make the figure if `ax` is None."""
    options = checked_options(**given)

    from pmqkd_jax.plots import designs, fits, heatmap, layout, lines, pivot, profile, sources
    from pmqkd_jax.plots.canvas import Canvas

    canvas = Canvas(ax, new_figure, options)
    with sources.opened(results, select, labels) as opened, canvas.styled(), ExitStack() as stack:
        with reading(" or ".join(source.name for source in opened)):
            wording = Wording.of_results(source.dataset.attrs for source in opened)
        stack.enter_context(users_words(wording, is_math=options.math))
        is_one_pass = all("profile" in source.dataset.attrs and not source.dataset.sizes for source in opened)
        if options.kind == "profile" or (is_one_pass and not (options.kind or options.x or options.y)):
            check_kind(options, "profile")
            return profile.draw_profile(opened, canvas)
        is_one_fit = len(opened) == 1 and fits.is_fit(opened[0].dataset)
        if options.kind == "fit" or (is_one_fit and not (options.kind or options.x or options.y)):
            check_kind(options, "fit")
            panels = fits.draw_fit(opened, canvas)
            return panels[0] if len(panels) == 1 else np.array(panels)
        # A ratio is of numbers, so it has no map of winners.
        texts = [] if options.ratio_to else layout.winners_of(opened, only_text=True)
        winners = [name for name in texts if options.y in (None, name)]
        is_default = not (options.kind or options.x or options.xlim or options.ylim) and options.measured is None
        if options.kind == "heatmap" or (is_default and all(map(pivot.is_network, opened))):
            opened = [pivot.pivoted(source, options.x) for source in opened]
        opened = [pivot.with_named_rows(source, options.x) for source in opened]
        y = layout.choose_y(opened, None if winners else options.y)
        x = layout.choose_x(opened, y, options.x, for_map=options.kind == "heatmap")
        kind = options.kind or layout.choose_kind(
            opened, y, x, prefer_map=options.y in winners, prefer_lines=bool(options.ratio_to)
        )
        check_kind(options, kind)
        if kind == "settings":
            return np.array(lines.draw_settings(opened, x, canvas))
        if kind == "heatmap":
            panels = heatmap.draw_maps(opened, x, y, winners, canvas)
        else:
            panels = lines.draw_lines(designs.with_own_optima(opened, y), x, y, canvas)
    return panels[0] if len(panels) == 1 else np.array(panels)
