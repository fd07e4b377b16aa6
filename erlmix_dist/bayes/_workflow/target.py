"""The log posterior that the pooled draws come from."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, log_expit, log_ndtr, logit

from erlmix_dist._data.compression import SEARCH
from erlmix_dist._data.merged import MergedRows
from erlmix_dist._data.observations import merged_rows
from erlmix_dist._distributions.base import model_of
from erlmix_dist._model.logs import normalise
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.parts import PointMasses
from erlmix_dist._results.fit import Fit, modelled_rows, provenance
from erlmix_dist._support.types import Flags, Floats, Ints
from erlmix_dist.bayes._workflow import model as models
from erlmix_dist.bayes._workflow.nodes import compressed
from erlmix_dist.bayes._workflow.priors import UserPriors

TAIL_PROB, XI, SIGMA = range(-3, 0)
_STAGE_SD = 1.0  # of a log stage around the fit's, where its component has a scale of its own


@dataclass(frozen=True, eq=False)
class Target:
    """The log posterior of a batch of states, each of which belongs to one of the rivals.

    A state is the log weights, the log stages, the log scale or scales, and then the logit of
    tail_prob, xi and log sigma. Point masses are given, and are not part of it.
    """

    fit: Fit
    nodes: MergedRows
    centre: Floats  # each rival's own state
    used: Flags  # which of the padded components each rival has
    scale_sd: Floats
    threshold: Floats | None
    largest: Floats  # the excess that each rival's tail must reach
    priors: UserPriors | None = None

    @classmethod
    def build(cls, fit: Fit, rivals: LossModel) -> "Target":
        merged, tail = merged_rows(modelled_rows(fit)), rivals.tail
        order = (rivals.body.log_shares > -np.inf).sum(axis=1).max()
        log_shares, stages, scales = (field[:, :order] for field in rivals.body)
        used, largest = log_shares > -np.inf, models.largest_excess(fit, rivals.cut)
        shares = np.where(used, np.maximum(log_shares, -math.log(merged.n) - 5), 0.0)
        log_scales, end = (
            np.log(scales if rivals.separate else scales[:, :1]),
            np.zeros((3, len(rivals))),
        )
        if tail is not None:
            xi = np.maximum(tail.xi, 0.01 - np.minimum(1.0, tail.sigma / largest))
            end[:] = (
                logit(tail.tail_prob) if models.has_body(fit) else 0 * xi,
                xi,
                np.log(tail.sigma),
            )
        centre = np.hstack([shares, np.log(stages), log_scales, end.T])
        nodes = compressed(
            merged, rivals.with_masses(model_of(fit.dist).mass_amounts, 0, 0), SEARCH
        )[0]
        scale_sd = models.scale_prior_sd(rivals)[:, :order]
        return cls(fit, nodes, centre, used, scale_sd, tail and tail.threshold, largest)

    def under(self, priors: UserPriors) -> "Target":
        """With the user's priors. A rival that is far outside one starts from NUTS's median."""
        centre, usual = self.centre, priors.medians
        columns: dict[str, Any] = {
            "theta": self.scales,
            "tail_prob": TAIL_PROB,
            "xi": XI,
            "sigma": SIGMA,
        }
        links = {"tail_prob": logit, "xi": float}
        for name in filter(columns.__contains__, priors.names):
            moved = centre.copy()
            moved[:, columns[name]] = links.get(name, np.log)(usual[name])
            own, other = (priors.logp(name, self._value(name, s)) for s in (centre, moved))
            centre = np.where((own < other - 8)[:, None], moved, centre)
        return replace(self, centre=centre, priors=priors)

    def _value(self, name: str, states: Floats) -> Floats:
        """A variable of the PyMC model."""
        if name == "truncated_weights":
            return np.exp(normalise(states[:, : self.used.shape[1]]))
        if name == "theta":
            return np.exp(states[:, self.scales] if self.separate else states[:, self.scales.start])
        if name == "tail_prob":
            return expit(states[:, TAIL_PROB])
        return states[:, XI] if name == "xi" else np.exp(states[:, SIGMA])

    def _has_own(self, name: str) -> bool:
        return self.priors is not None and name in self.priors.names

    @property
    def stages(self) -> slice:
        return slice(self.used.shape[1], 2 * self.used.shape[1])

    @property
    def scales(self) -> slice:
        return slice(2 * self.used.shape[1], TAIL_PROB)

    @property
    def separate(self) -> bool:
        return self.scale_sd.shape[1] > 1

    def moving(self, rival: int) -> Flags:
        """The coordinates that vary. Only ratios of weights matter, so the largest stays put."""
        free = models.free_names(self.fit)
        used = self.used[rival] & ("theta" in free)
        tail = [name in free for name in ("tail_prob", "xi", "sigma")]
        mask = np.r_[used, used, used[: self.scale_sd.shape[1]], tail]
        mask[np.where(used, self.centre[rival, : used.size], -np.inf).argmax()] = False
        return mask

    def model(
        self, states: Floats, rivals: Ints, masses: PointMasses | None, whole: bool = True
    ) -> LossModel:
        dist, used, tail = self.fit.dist, self.used[rivals], None
        shares = normalise(np.where(used, states[:, : used.shape[1]], -np.inf))
        stages, scales = np.exp(states[:, self.stages]), np.exp(states[:, self.scales])
        if self.threshold is not None:
            threshold, xi = self.threshold[rivals], states[:, XI]
            sigma = xi * threshold if provenance(self.fit).pareto else np.exp(states[:, SIGMA])
            tail_prob = np.where(threshold > dist.lower, expit(states[:, TAIL_PROB]), 1.0)
            tail = (threshold, tail_prob, xi, sigma)
        scales = np.where(used, scales, scales[:, :1])
        model = LossModel.build(
            shares, stages.round() if whole else stages, scales, dist.lower, dist.upper, tail
        )
        return model if masses is None else model.with_masses(*masses)

    def __call__(
        self, states: Floats, rivals: Ints, masses: PointMasses | None, whole: bool = True
    ) -> Floats:
        offset, used = states - self.centre[rivals], self.used[rivals]
        allowed = np.abs(offset).max(axis=1) < 25
        total = self._body_prior(states, offset, rivals)
        if self.priors is not None:
            near = np.where(allowed[:, None], states, self.centre[rivals])
            total += sum(self.priors.logp(n, self._value(n, near)) for n in self.priors.names)
        if self.threshold is not None:
            total += self._tail_prior(states, offset, rivals)
        allowed &= np.isfinite(total) & (self._within_limits(states, rivals) if whole else True)
        model = self.model(
            np.where(allowed[:, None], states, self.centre[rivals]), rivals, masses, whole
        )
        total += self.nodes.loglik(model)
        total += np.where(used, model.body.log_shares - whole * states[:, self.stages], 0.0).sum(
            axis=1
        )
        return np.where(allowed & np.isfinite(total), total, -np.inf)

    def _body_prior(self, states: Floats, offset: Floats, rivals: Ints) -> Floats:
        moved, stages = offset[:, self.scales], offset[:, self.stages]
        if self._has_own("theta"):  # only its Jacobian
            squares = ((stages / _STAGE_SD) ** 2).sum(axis=1) * self.separate
            return states[:, self.scales].sum(axis=1) - squares / 2
        if not self.separate:
            return -((moved[:, 0] / self.scale_sd[rivals, 0]) ** 2) / 2
        # The prior is on the mean, which is the same thing while the stage is held.
        squares = ((moved + stages) / self.scale_sd[rivals]) ** 2 + (stages / _STAGE_SD) ** 2
        return -squares.sum(axis=1) / 2

    def _tail_prior(self, states: Floats, offset: Floats, rivals: Ints) -> Floats:
        prior = provenance(self.fit).xi_prior
        xi = states[:, XI]
        least = -np.minimum(1.0, np.exp(np.minimum(states[:, SIGMA], 600)) / self.largest[rivals])
        least = np.zeros_like(least) if provenance(self.fit).pareto else least
        total = log_expit(states[:, TAIL_PROB]) + log_expit(-states[:, TAIL_PROB])
        if self._has_own("sigma"):
            total += states[:, SIGMA]
        else:
            total -= (offset[:, SIGMA] / models.LOG_SCALE_SD) ** 2 / 2
        if not self._has_own("xi"):
            if prior is None:
                total -= (xi / models.XI_SD) ** 2 / 2 + log_ndtr(-least / models.XI_SD)
            else:
                total += prior.log_density(xi) - prior.log_share_above(least)
        return np.where(xi > least, total, -np.inf)

    def _within_limits(self, states: Floats, rivals: Ints) -> Flags:
        """The fitter's own limits, loosened so that a fit which sits on one can move either way."""
        stages, own = states[:, self.stages], self.centre[rivals, self.stages]
        if self.separate:  # narrower than this, the nodes would not serve
            return stages.max(axis=1) <= max(self.centre[:, self.stages].max(), math.log(32)) + 1.5
        theta = np.exp(np.minimum(states[:, self.scales][:, 0], 600))
        cut = self.nodes.reach if self.threshold is None else self.threshold[rivals]
        cap = np.maximum(2 * np.log(np.sqrt(cut / theta) + 3), own.max(axis=1) + 0.3)
        floor = 0.7 * provenance(self.fit).theta_floor
        return (theta > min(floor, 0.7 * np.exp(self.centre[:, self.scales].min()))) & (
            stages.max(axis=1) <= cap
        )
