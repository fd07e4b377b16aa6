"""A fit as text."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from erlmix_dist._distributions.base import model_of
from erlmix_dist._distributions.erlang import ErlangFamily, ErlangGPD, weights_underflow
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.provenance import Provenance
from erlmix_dist._support.types import Floats

if TYPE_CHECKING:
    from erlmix_dist._results.fit import Fit

_MOST_MASSES = 8  # that are listed
_ORDERS_EACH_SIDE = 2  # of the chosen one, whose criteria are listed
_LINE_WIDTH = 96
_WIDTHS = {"stage": 9, "theta": 13, "stage*theta": 13, "weight": 11, "truncated weight": 17}
_FORMATS = {
    "stage": ".0f",
    "theta": ",.7g",
    "stage*theta": ",.7g",
    "weight": ".4g",
    "truncated weight": ".4g",
}


def describe_model(fit: Fit) -> str:
    """A title."""
    model = model_of(fit.dist)
    if not has_body(model):
        kind = "Generalised Pareto distribution"
    elif model.tail is not None:
        kind = f"Erlang-GPD splice of order {fit.order}"
    else:
        kind = f"Erlang mixture of order {fit.order}"
    return f"{kind}, from em.{fit.method}"


def has_body(model: LossModel) -> bool:
    """Whether it is more than a GPD."""
    return bool(model.lower[0] < model.cut[0])


def summarise(fit: Fit, origin: Provenance, rows: str) -> str:
    """`rows` describes its data."""
    dist = fit.dist
    lines = [
        describe_model(fit),
        f"Data: {rows}",
        f"Log-likelihood {fit.loglik:,.2f}, AIC {fit.aic:,.2f}, BIC {fit.bic:,.2f} "
        f"({fit.n_parameters} parameters)",
        _scale_and_convergence(fit),
    ]
    if isinstance(dist, ErlangGPD):
        lines.append(
            f"Tail above {dist.threshold:,.7g}: tail_prob {dist.tail_prob:.4g}, "
            f"{describe_xi(dist.xi)}, sigma {dist.sigma:,.6g}"
        )
    if dist.atoms:
        lines.append(f"Point masses: {describe_point_masses(dist.atoms)}")
    lines += describe_notes(origin.notes)
    if has_body(model_of(dist)):
        lines += ["", *_components(dist)]
    lines += _nearby_orders(fit, origin)
    lines += _threshold_rank(origin)
    return "\n".join(lines)


def _scale_and_convergence(fit: Fit) -> str:
    model = model_of(fit.dist)
    ending = "converged" if fit.converged else "DID NOT CONVERGE"
    if not has_body(model):
        return ending
    scale = "Separate scales" if model.separate else f"theta {fit.dist.theta:,.7g}"
    return f"{scale}, lam {fit.lam:.3g}, {ending}"


def _nearby_orders(fit: Fit, origin: Provenance) -> list[str]:
    """An automatic fit's notes already say how its order was chosen."""
    procedure = origin.procedure
    if not procedure.searches_orders or procedure.is_automatic or len(origin.path) <= 1:
        return []
    scores = ", ".join(
        f"{trial.body.order}: {trial.score(fit.criterion):,.1f}"
        for trial in origin.path.trials
        if abs(trial.body.order - fit.order) <= _ORDERS_EACH_SIDE
    )
    return ["", f"{fit.criterion.upper()} by order (see .path): {scores}"]


def _threshold_rank(origin: Provenance) -> list[str]:
    trials = origin.profile.trials
    if len(trials) <= 1 or not origin.threshold_has_criterion:
        return []
    rank = "the best"
    if trials[0].chosen:
        rank += " and the lowest"
    if trials[-1].chosen:
        rank += " and the highest"
    return [f"The threshold is {rank} of {len(trials)} tried (see .profile)."]


def describe_xi(xi: float) -> str:
    """With the Pareto alpha that it amounts to, if it is positive."""
    if xi > 0:
        return f"xi {xi:.4g} (Pareto alpha {1 / xi:.3g})"
    return f"xi {xi:.4g}"


def describe_notes(notes: tuple[str, ...]) -> list[str]:
    """As a list under a heading, if there are any."""
    if not notes:
        return []
    wrapper = textwrap.TextWrapper(_LINE_WIDTH, initial_indent="- ", subsequent_indent="  ")
    return ["", "What was chosen, and why:", *map(wrapper.fill, notes)]


def describe_point_masses(atoms: dict[float, float]) -> str:
    """The largest, on one line."""
    shown = sorted(sorted(atoms, key=lambda at: -atoms[at])[:_MOST_MASSES])
    listed = "; ".join(f"{atoms[at]:.2%} at {at:,.10g}" for at in shown)
    if len(atoms) > len(shown):
        listed += f"; and {len(atoms) - len(shown)} smaller (see .dist.atoms)"
    return listed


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
