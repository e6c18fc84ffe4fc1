"""What `fit` returns for one run, its report, and its configuration file."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pmqkd_jax.atomic import PathLike, check_writable, checked_ending, replacing
from pmqkd_jax.lab.report import filled, labelled, paragraphs, table, warnings_text
from pmqkd_jax.lab.result import Record
from pmqkd_jax.model.messages import shown
from pmqkd_jax.version import __version__

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, repr=False)
class Fit(Record):
    """The link that a run's counts imply. Read it as `fit.values` or `fit["values"]`, print it, or `plot` it."""

    status: str  # ok or not_converged
    values: dict[str, float]  # at the maximum of the likelihood
    errors: dict[str, float | None]  # standard errors; inf where the counts fix none, and None at the lower end
    correlations: list[list[float]]  # in the order of `values`
    p_value: float | None  # None if no count is left to test the fit
    upper_limits: dict[str, float]  # at 95%, for the parameters within two standard errors of their lower end
    confounded: list[list[str]]  # sets of parameters that the counts cannot tell apart
    deviance: float
    degrees_of_freedom: float  # the deviance that is expected
    counts: list[dict[str, Any]]  # each with its name, and what was seen and is expected, and their residual in sigmas
    protocol: str
    key_bits: int  # what `analyze` gives for these counts
    best_key_bits: float  # what the link is predicted to give at its best settings
    best_settings: dict[str, float]
    config: dict[str, Any]  # the link, as any study takes it for its `config`
    warnings: list[str]

    def to_toml(self) -> str:
        """The text of a configuration file that holds `config`."""
        verdict = "The fit could not be tested." if self.p_value is None else f"The fit has p = {self.p_value:.2g}."
        lines = [f"# A link that pmqkd_jax {__version__} fitted to counts of {self.protocol}. {verdict}"]
        if "protocol" not in self.config:
            lines.append("# A configuration cannot load your protocol, so give --protocol beside this file.")
        for name, value in self.config.items():
            remark = f"  # {self._remark(name)}" if name in self.values else ""
            lines.append(f"{name} = {json.dumps(value) if isinstance(value, str) else shown(value)}{remark}")
        return "\n".join(lines) + "\n"

    def save(self, path: PathLike) -> None:
        """Write `to_toml` to a .toml file. An existing file is replaced atomically."""
        checked_ending(path, [".toml"], "a fitted link")
        check_writable(path)
        with replacing(path) as temporary:
            temporary.write_text(self.to_toml(), encoding="utf-8")

    def to_xarray(self) -> xr.Dataset:
        """The counts beside the model, along `count`."""
        import xarray as xr

        names, *columns = ([row[key] for row in self.counts] for key in ("name", "seen", "expected", "residual"))
        variables = {key: ("count", x) for key, x in zip(("seen", "expected", "residual"), columns, strict=True)}
        attrs = {"study": "fit", "p_value": float("nan") if self.p_value is None else self.p_value}
        return xr.Dataset(variables, {"count": names}, attrs)

    def _remark(self, name: str) -> str:
        error, limit = self.errors[name], self.upper_limits.get(name)
        if any(name in names for names in self.confounded):
            return "not fixed by the counts"
        if error is None:
            return f"upper limit {limit:.3g} (95%)" if limit is not None else "at the end of its range"
        return f"+- {error:.2g}" + ("" if limit is None else f", upper limit {limit:.3g} (95%)")

    def __repr__(self) -> str:
        values = labelled({name: f"{value:.7g}  {self._remark(name)}" for name, value in self.values.items()})
        names = list(self.values)
        correlations = [["correlations", *names]]
        correlations += [
            [name, *(f"{x:+.2f}" for x in row)] for name, row in zip(names, self.correlations, strict=True)
        ]
        counts = [["count", "seen", "model", "sigmas"]]
        counts += [[x["name"], f"{x['seen']:,}", f"{x['expected']:,.1f}", f"{x['residual']:+.1f}"] for x in self.counts]
        return paragraphs(
            f"The link that fits these counts of {self.protocol} best:\n{values}",
            warnings_text(self.warnings),
            table(correlations, left=1) if len(names) > 1 else "",
            table(counts, left=1),
            filled(self._goodness()),
            filled(self._outlook()),
        )

    def _goodness(self) -> str:
        if self.p_value is None:
            return "The parameters use up all that these counts show, so the fit cannot be tested."
        freedom = f"{self.degrees_of_freedom:.1f} degrees of freedom"
        return f"Goodness of fit: a deviance of {self.deviance:,.1f} for {freedom}, p = {self.p_value:.2g}."

    def _outlook(self) -> str:
        text = f"These counts earn {self.key_bits:,} bits, and no fit changes that. "
        if not self.best_key_bits > 0:
            return text + "No settings are predicted to give key on this link in a run of this length."
        settings = ", ".join(f"{name}={value:.4g}" for name, value in self.best_settings.items())
        text += f"The best settings for this link would have earned {self.best_key_bits:,.0f} bits, as predicted"
        return text + (" with the phase offset corrected" if "drift_deg" in self.values else "") + f": {settings}."
