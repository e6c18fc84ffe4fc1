"""The flags that describe a figure. Each is a keyword of `plot`."""

from __future__ import annotations

import click

from pmqkd_jax.cli.options import stacked
from pmqkd_jax.plots.options import KINDS, PLOBS, WIDTHS


def _underscored(context: click.Context, option: click.Parameter, text: str | None) -> str | None:
    """Accept a parameter's name with hyphens, as in its flag."""
    return text and text.replace("-", "_")


figure_options = stacked(
    click.option(
        "--x", metavar="NAME", callback=_underscored, help="input along the x axis  [default: the distance or loss]"
    ),
    click.option(
        "--y", metavar="NAME", callback=_underscored, help="result to draw; a heat map's colour  [default: key_rate]"
    ),
    click.option(
        "--kind", metavar="|".join(KINDS), help="[default: heatmap for two long or labelled axes, or else lines]"
    ),
    click.option("--xlim", metavar="LOW:HIGH", help="limits of the x axis, such as 0:400 or 1%:5%; an end may be open"),
    click.option("--ylim", metavar="LOW:HIGH", help="limits of the y axis, such as 1e-9:"),
    click.option("--clim", metavar="LOW:HIGH", help="limits of a heat map's colours"),
    click.option(
        "--size", metavar="|".join([*WIDTHS, "WxH"]), help="a journal's width, or as 8.6x6cm, 3.4x2.6in, 86mm"
    ),
    click.option("--title", metavar="TEXT", help="title of the figure"),
    click.option("--xlabel", metavar="TEXT", help="label of the x axis"),
    click.option("--ylabel", metavar="TEXT", help="label of the y axis"),
    click.option("--math", is_flag=True, help="set $...$ in titles, labels and names as mathematics"),
    click.option("--plob", metavar="|".join(PLOBS), help="the bound to draw  [default: plob, detectors included]"),
    click.option("--measured", metavar="FILE", help="table of measured points to draw over the result"),
    click.option(
        "--ratio-to",
        metavar="CURVE",
        help="divide each curve by this one: pm, rounds=1e12, a file or its label, or plob",
    ),
)
