"""A fit as text."""

import textwrap
from typing import Any

import numpy as np

from erlmix_dist._distributions.base import model_of
from erlmix_dist._distributions.erlang import ErlangFamily, weights_underflow
from erlmix_dist._results.provenance import Provenance
from erlmix_dist._support.types import Floats

_MOST_MASSES = 8  # that are listed
_WIDTHS = {"stage": 9, "theta": 13, "stage*theta": 13, "weight": 11, "truncated weight": 17}
_FORMATS = {
    "stage": ".0f",
    "theta": ",.7g",
    "stage*theta": ",.7g",
    "weight": ".4g",
    "truncated weight": ".4g",
}


def describe_model(fit: Any) -> str:
    """A title for a `Fit`."""
    model = model_of(fit.dist)
    kind = f"Erlang{'-GPD splice' if model.tail else ' mixture'} of order {fit.order}"
    kind = kind if model.lower[0] < model.cut[0] else "Generalised Pareto distribution"
    return f"{kind}, from em.{fit.method}"


def summarise(fit: Any, origin: Provenance, rows: str) -> str:
    """The summary of a `Fit`. `rows` describes its data."""
    dist, model = fit.dist, model_of(fit.dist)
    has_body = model.lower[0] < model.cut[0]
    scale = "Separate scales" if model.separate else f"theta {dist.theta:,.7g}"
    lines = [
        describe_model(fit),
        f"Data: {rows}",
        f"Log-likelihood {fit.loglik:,.2f}, AIC {fit.aic:,.2f}, BIC {fit.bic:,.2f} "
        f"({fit.n_parameters} parameters)",
        f"{scale}, lam {fit.lam:.3g}, " * bool(has_body)
        + ("converged" if fit.converged else "DID NOT CONVERGE"),
    ]
    if model.tail:
        lines.append(
            f"Tail above {dist.threshold:,.7g}: tail_prob {dist.tail_prob:.4g}, "
            f"{describe_xi(dist.xi)}, sigma {dist.sigma:,.6g}"
        )
    if dist.atoms:
        lines.append(f"Point masses: {describe_point_masses(dist.atoms)}")
    lines += describe_notes(origin.notes)
    if has_body:
        lines += ["", *_components(dist)]
    if fit.method in ("fit", "fit_splice") and len(origin.path) > 1:
        near = [row for row in origin.path if abs(row["order"] - fit.order) <= 2]
        scores = ", ".join(f"{row['order']}: {row[fit.criterion]:,.1f}" for row in near)
        lines += ["", f"{fit.criterion.upper()} by order (see .path): {scores}"]
    if len(profile := origin.profile) > 1 and origin.threshold_has_criterion:
        ends = {"lowest": profile[0], "highest": profile[-1]}
        edge = "".join(f" and the {name}" for name, row in ends.items() if row["chosen"])
        lines.append(f"The threshold is the best{edge} of {len(profile)} tried (see .profile).")
    return "\n".join(lines)


def describe_xi(xi: float) -> str:
    """With the Pareto alpha that it amounts to, if it is positive."""
    if xi > 0:
        return f"xi {xi:.4g} (Pareto alpha {1 / xi:.3g})"
    return f"xi {xi:.4g}"


def describe_notes(notes: tuple[str, ...]) -> list[str]:
    """As a list under a heading, if there are any."""
    items = [textwrap.fill(n, 96, initial_indent="- ", subsequent_indent="  ") for n in notes]
    return ["", "What was chosen, and why:", *items] if items else []


def describe_point_masses(atoms: dict[float, float]) -> str:
    """The largest, on one line."""
    shown = sorted(sorted(atoms, key=lambda at: -atoms[at])[:_MOST_MASSES])
    listed = "; ".join(f"{atoms[at]:.2%} at {at:,.10g}" for at in shown)
    more = len(atoms) - len(shown)
    return listed + f"; and {more} smaller (see .dist.atoms)" * bool(more)


def component_columns(dist: ErlangFamily) -> dict[str, Floats]:
    """The body's parameters by name, with a value for each component.

    Weights that underflow are left out, because they would rebuild another distribution.
    """
    columns = {
        "stage": dist.stages.astype(np.float64),
        "theta": np.broadcast_to(dist.theta, dist.order),
        "stage*theta": dist.stages * dist.theta,
    }
    if not weights_underflow(dist):
        columns["weight"] = dist.weights
    return columns | {"truncated weight": dist.truncated_weights}


def _components(dist: ErlangFamily) -> list[str]:
    columns = component_columns(dist)
    if np.ndim(dist.theta) == 0:  # it has a line of its own
        del columns["theta"]
    lines = [" ".join(f"{name:>{_WIDTHS[name]}}" for name in columns)]
    for j in range(dist.order):
        cells = (f"{columns[name][j]:>{_WIDTHS[name]}{_FORMATS[name]}}" for name in columns)
        lines.append(" ".join(cells))
    if "weight" not in columns:
        lines.append("The weights before truncation underflow. Use from_truncated_weights.")
    return lines
