"""The posterior of xi and sigma above one threshold, on a grid that is fitted around it.

`em` has a quadrature too, which gives a fit its estimate. This one takes the priors of `model.py`,
or the user's, so that it agrees with NUTS at the fit's own threshold.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax

from erlmix_dist._data.merged import MergedRows, Spans
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.fit import Fit, provenance
from erlmix_dist._support.types import Floats
from erlmix_dist.bayes._workflow.free_variables import largest_excess, least_xi
from erlmix_dist.bayes._workflow.model import LOG_SCALE_SD, XI_SD
from erlmix_dist.bayes._workflow.priors import UserPriors

_CELLS = 40  # along each axis
_NEGLIGIBLE = 10.0  # a cell's fall in log density from the highest
_LEAST_FILLED = 0.6  # the share of each axis that must matter, or the grid closes in
_MOST_ROUNDS = 12
_FIRST_REACH = 1.0  # of log sigma, on each side of the alternative's own
_LEAST_XI_REACH = 1e-3


@dataclass(frozen=True, eq=False)
class _LogPosterior:
    """Of xi and log sigma, with all else held at an alternative's estimate."""

    fit: Fit
    centre: LossModel
    rows: MergedRows
    priors: UserPriors | None

    def with_tails(self, models: LossModel, xi: Floats, log_sigma: Floats) -> LossModel:
        """The models with these tails. A Pareto tail's sigma follows from its xi."""
        assert models.tail is not None
        sigma = xi * models.tail.threshold if provenance(self.fit).pareto else np.exp(log_sigma)
        return replace(models, tail=models.tail._replace(xi=xi, sigma=sigma))

    def __call__(self, xi: Floats, log_sigma: Floats) -> Floats:
        assert self.centre.tail is not None
        if provenance(self.fit).pareto:
            bound = np.zeros(xi.size)
        else:
            bound = least_xi(np.exp(log_sigma), largest_excess(self.fit, self.centre.cut))
        total = stats.norm.logpdf(log_sigma, np.log(self.centre.tail.sigma), LOG_SCALE_SD)
        total += self._log_xi_prior(xi, bound)
        allowed = (xi > bound) & (total > -np.inf)
        if allowed.any():
            copies = self.centre[np.zeros(allowed.sum(), int)]
            models = self.with_tails(copies, xi[allowed], log_sigma[allowed])
            total[allowed] += self.rows.loglik(models)
        return np.where(allowed & np.isfinite(total), total, -np.inf)

    def _log_xi_prior(self, xi: Floats, bound: Floats) -> Floats:
        if self.priors is not None:
            return self.priors.logp("xi", xi)
        prior = provenance(self.fit).xi_prior
        if prior is None:
            return stats.norm.logpdf(xi, scale=XI_SD) - stats.norm.logsf(bound, scale=XI_SD)
        return prior.log_density(xi) - prior.log_share_above(bound)


@dataclass(frozen=True, eq=False)
class TailGrid:
    """The log posterior in the middle of each cell, and those cells' edges."""

    log_posterior: _LogPosterior
    xi_edges: Floats
    log_sigma_edges: Floats
    logs: Floats  # by xi and then by log sigma

    @classmethod
    def find(
        cls,
        fit: Fit,
        centre: LossModel,
        nodes: MergedRows,
        fixed: LossModel,
        priors: UserPriors | None,
    ) -> TailGrid:
        """Start around NUTS's draws of xi, and move the edges until the grid fits the posterior."""
        assert centre.tail is not None and fixed.tail is not None
        log_posterior = _LogPosterior(fit, centre, _tail_rows(nodes, centre), priors)
        highest_xi = fixed.tail.xi.max() + _LEAST_XI_REACH
        xi_edges = _edges(fixed.tail.xi.min() - _LEAST_XI_REACH, highest_xi)
        log_sigma = np.log(centre.tail.sigma[0])
        log_sigma_edges = _edges(log_sigma - _FIRST_REACH, log_sigma + _FIRST_REACH)
        for _ in range(_MOST_ROUNDS):
            xi, log_sigma = np.meshgrid(
                _middles(xi_edges), _middles(log_sigma_edges), indexing="ij"
            )
            logs = log_posterior(xi.ravel(), log_sigma.ravel()).reshape(xi.shape)
            grid = cls(log_posterior, xi_edges, log_sigma_edges, logs)
            matters = logs >= logs.max() - _NEGLIGIBLE
            xi_edges = _refitted(xi_edges, matters.any(axis=1))
            log_sigma_edges = _refitted(log_sigma_edges, matters.any(axis=0))
            if xi_edges is grid.xi_edges and log_sigma_edges is grid.log_sigma_edges:
                break
        return grid

    @property
    def log_evidence(self) -> float:
        """The log of the posterior's integral, up to a constant that no prior changes."""
        cell_area = _width(self.xi_edges) * _width(self.log_sigma_edges)
        return float(logsumexp(self.logs) + np.log(cell_area))

    def with_drawn_tails(self, models: LossModel, rng: np.random.Generator) -> LossModel:
        """The models, each with a new draw of xi and sigma."""
        cells = rng.choice(self.logs.size, len(models), p=softmax(self.logs.ravel()))
        xi_cells, sigma_cells = np.unravel_index(cells, self.logs.shape)
        middles = [_middles(self.xi_edges)[xi_cells], _middles(self.log_sigma_edges)[sigma_cells]]
        widths = np.array([[_width(self.xi_edges)], [_width(self.log_sigma_edges)]])
        anywhere = middles + widths * rng.uniform(-0.5, 0.5, (2, len(models)))
        # A cell may cross the edge of what is possible, but its middle does not.
        possible = self.log_posterior(*anywhere) > -np.inf
        return self.log_posterior.with_tails(models, *np.where(possible, anywhere, middles))


def _tail_rows(nodes: MergedRows, centre: LossModel) -> MergedRows:
    """Only the rows whose terms depend on xi and sigma."""
    threshold = centre.cut[0]

    def ending_in_tail(spans: Spans) -> Spans:
        ends = np.array([spans.left, spans.right])
        return spans[((threshold < ends) & (ends < centre.upper[0])).any(axis=0)]

    above = nodes.values >= threshold
    return replace(
        nodes,
        values=nodes.values[above],
        counts=nodes.counts[above],
        intervals=ending_in_tail(nodes.intervals),
        windows=ending_in_tail(nodes.windows),
    )


def _edges(low: float, high: float) -> Floats:
    return np.linspace(low, high, _CELLS + 1)


def _middles(edges: Floats) -> Floats:
    return (edges[1:] + edges[:-1]) / 2


def _width(edges: Floats) -> float:
    return float(edges[1] - edges[0])


def _refitted(edges: Floats, matters: np.ndarray) -> Floats:
    """The same edges if they fit the cells that matter, or else wider or closer ones."""
    first, last = np.flatnonzero(matters)[[0, -1]]
    if not (matters[0] or matters[-1]) and last + 1 - first >= _LEAST_FILLED * _CELLS:
        return edges
    span = edges[-1] - edges[0]
    low = edges[first] - (span / 2 if matters[0] else _width(edges))
    high = edges[last + 1] + (span / 2 if matters[-1] else _width(edges))
    return _edges(low, high)
