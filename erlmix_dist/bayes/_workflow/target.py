"""The log posterior of a plain mixture, which the walkers sample.

Its likelihood is the package's main one, `MergedRows.loglik`. Its priors are those of `model.py`,
written again in NumPy, because a PyMC model has one order and one set of stages.
Here the stages vary, and one call serves a batch of states with different orders.
tests/bayes/workflow/test_posterior.py checks that the two agree when the stages are fixed.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from erlmix_dist._data.compression import SEARCH
from erlmix_dist._data.merged import MergedRows
from erlmix_dist._data.observations import merged_rows
from erlmix_dist._distributions.base import model_of
from erlmix_dist._model.logs import normalise
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.parts import PointMasses
from erlmix_dist._results.fit import Fit, modelled_rows, provenance
from erlmix_dist._support.types import Flags, Floats, Ints
from erlmix_dist.bayes._workflow.model import scale_prior_sd
from erlmix_dist.bayes._workflow.nodes import compressed
from erlmix_dist.bayes._workflow.priors import UserPriors

_STAGE_SD = 1.0  # of a log stage around the fit's, where its component has a separate scale

# A walker starts at its alternative's estimate, which is first moved off the edges:
_LOG_LEAST_COUNT = -5  # every component gets at least exp(-5) of one loss
_FAR_OUTSIDE = 8  # NUTS's median is taken if the user's log prior is this much higher there

# These keep the arithmetic finite.
_FARTHEST = 25  # a state this far from its centre, in any column, is refused
_LARGEST_LOG = 600  # exp overflows a little above 700

# The limits on stages and theta. They are the fitter's, loosened so that a fit which sits on one
# can move either way.
_SEPARATE_STAGE = 32  # with separate scales the limit starts from this, or the largest fitted stage
_LEAST_STAGE_SERVED = 64.0  # by the nodes, with separate scales
_SEPARATE_LOG_SLACK = 1.5  # and is this much higher in the log
_ROOT_STAGE_BEYOND_CUT = 3  # with a common scale, how far sqrt(stage) may pass sqrt(cut / theta)
_COMMON_LOG_SLACK = 0.3  # or how far a log stage may pass the largest fitted one, if that is more
_THETA_SLACK = 0.7  # theta may fall to this share of the fitter's floor, or of the least fitted one


@dataclass(frozen=True, eq=False)
class Target:
    """The log posterior of a batch of states, each of which belongs to one of the alternatives.

    A state is a row of unconstrained numbers: the log weights, the log stages, and the log scale or
    scales. Shorter mixtures are padded to the largest order. Point masses are given, and are not
    part of a state.

    In every method `states` has shape (batch, columns), and `alternatives` has shape (batch,) and
    gives the number of the alternative that each state belongs to.
    """

    fit: Fit
    nodes: MergedRows  # the compressed data
    # The next three have a row, or an entry, for each alternative.
    centres: Floats  # its estimate, as a state
    used: Flags  # which components it has, the rest being padding
    scale_sd: Floats  # of the prior on each log scale
    priors: UserPriors | None = None

    @classmethod
    def build(cls, fit: Fit, models: LossModel) -> "Target":
        """With the default priors. `models` has one draw for each alternative."""
        merged = merged_rows(modelled_rows(fit))
        order = orders_of(models).max()
        log_shares, stages, scales = (field[:, :order] for field in models.body)
        if not models.separate:
            scales = scales[:, :1]
        used = log_shares > -np.inf
        least_log_share = -math.log(merged.n) + _LOG_LEAST_COUNT
        log_weights = np.where(used, np.maximum(log_shares, least_log_share), 0.0)

        # The compression needs to know where the point masses are, but not their probabilities.
        with_amounts = models.with_masses(model_of(fit.dist).mass_amounts, 0, 0)
        nodes, _ = compressed(merged, with_amounts, SEARCH, least_stage=_LEAST_STAGE_SERVED)
        return cls(
            fit=fit,
            nodes=nodes,
            centres=np.hstack([log_weights, np.log(stages), np.log(scales)]),
            used=used,
            scale_sd=scale_prior_sd(models)[:, :order],
        )

    def with_priors(self, priors: UserPriors) -> "Target":
        """With the user's priors. An alternative far outside that on theta starts from NUTS's."""
        centres = self.centres
        if "theta" in priors.names:
            at_median = centres.copy()
            at_median[:, self.scale_columns] = np.log(priors.medians["theta"])
            as_fitted = priors.logp("theta", self._variable("theta", centres))
            as_moved = priors.logp("theta", self._variable("theta", at_median))
            far_outside = as_fitted < as_moved - _FAR_OUTSIDE
            centres = np.where(far_outside[:, None], at_median, centres)
        return replace(self, centres=centres, priors=priors)

    @property
    def weight_columns(self) -> slice:
        return slice(0, self.used.shape[1])

    @property
    def stage_columns(self) -> slice:
        return slice(self.used.shape[1], 2 * self.used.shape[1])

    @property
    def scale_columns(self) -> slice:
        return slice(2 * self.used.shape[1], None)

    @property
    def separate(self) -> bool:
        """Whether each component has a scale."""
        return self.scale_sd.shape[1] > 1

    @property
    def fitted_masses(self) -> PointMasses | None:
        """The fit's estimate of the point masses."""
        return model_of(self.fit.dist).masses

    def free_columns(self, alternative: int) -> Flags:
        """Which columns of this alternative's states vary, with shape (columns,)."""
        components = self.used[alternative]
        scales = components[: self.scale_sd.shape[1]]
        # Only ratios of weights matter, so the largest stays put.
        log_weights = np.where(components, self.centres[alternative, self.weight_columns], -np.inf)
        weights = components.copy()
        weights[log_weights.argmax()] = False
        return np.concatenate([weights, components, scales])

    def _variable(self, name: str, states: Floats) -> Floats:
        """Each state's value of a variable of the PyMC model."""
        if name == "truncated_weights":
            return np.exp(normalise(states[:, self.weight_columns]))
        theta = np.exp(states[:, self.scale_columns])
        return theta if self.separate else theta[:, 0]

    def model(
        self,
        states: Floats,
        alternatives: Ints,
        masses: PointMasses | None,
        *,
        whole_stages: bool = True,
    ) -> LossModel:
        """The distributions that the states stand for, with one draw for each."""
        dist = self.fit.dist
        used = self.used[alternatives]
        log_shares = normalise(np.where(used, states[:, self.weight_columns], -np.inf))
        stages = np.exp(states[:, self.stage_columns])
        if whole_stages:
            stages = stages.round()
        scales = np.exp(states[:, self.scale_columns])
        scales = np.where(used, scales, scales[:, :1])
        model = LossModel.build(log_shares, stages, scales, dist.lower, dist.upper)
        if masses is None:
            return model
        return model.with_masses(*masses)

    def log_density(
        self,
        states: Floats,
        alternatives: Ints,
        masses: PointMasses | None,
        *,
        whole_stages: bool = True,
    ) -> Floats:
        """The log posterior of the states, with the Jacobians of their transforms.

        Without `whole_stages` the stages are real numbers with no limits, which makes the density
        smooth enough to have a curvature.

        Returns
        -------
        ndarray of shape (batch,)
            Up to a constant, and -inf for a state that is not allowed.
        """
        centres = self.centres[alternatives]
        offsets = states - centres
        allowed = np.abs(offsets).max(axis=1) < _FARTHEST

        # Wherever a state is not allowed, its centre is evaluated instead and the result dropped.
        total = self._log_scale_prior(states, offsets, alternatives)
        if self.priors is not None:
            total += self._log_user_priors(self.priors, np.where(allowed[:, None], states, centres))
        allowed &= np.isfinite(total)
        if whole_stages:
            allowed &= self._within_limits(states, alternatives)

        safe_states = np.where(allowed[:, None], states, centres)
        model = self.model(safe_states, alternatives, masses, whole_stages=whole_stages)
        total += self.nodes.loglik(model)

        # On the log scale, a flat Dirichlet prior is the product of the shares. Among whole
        # numbers, a flat prior on the log stage is 1 / stage.
        by_component = model.body.log_shares
        if whole_stages:
            by_component = by_component - states[:, self.stage_columns]
        total += np.where(self.used[alternatives], by_component, 0.0).sum(axis=1)
        return np.where(allowed & np.isfinite(total), total, -np.inf)

    def _user_gave(self, name: str) -> bool:
        """Whether the user gave a prior for this variable."""
        return self.priors is not None and name in self.priors.names

    def _log_user_priors(self, priors: UserPriors, states: Floats) -> Floats:
        total = np.zeros(len(states))
        for name in priors.names:
            total += priors.logp(name, self._variable(name, states))
        return total

    def _log_scale_prior(self, states: Floats, offsets: Floats, alternatives: Ints) -> Floats:
        """Of the scales, and of the stages too if the scales are separate."""
        scale_offsets = offsets[:, self.scale_columns]
        stage_offsets = offsets[:, self.stage_columns]
        if self._user_gave("theta"):
            log_jacobian = states[:, self.scale_columns].sum(axis=1)
            if not self.separate:
                return log_jacobian
            return log_jacobian - ((stage_offsets / _STAGE_SD) ** 2).sum(axis=1) / 2
        if not self.separate:
            return -((scale_offsets[:, 0] / self.scale_sd[alternatives, 0]) ** 2) / 2
        # The prior is on each component's mean, which is the same thing while its stage is fixed.
        mean_squares = ((scale_offsets + stage_offsets) / self.scale_sd[alternatives]) ** 2
        stage_squares = (stage_offsets / _STAGE_SD) ** 2
        return -(mean_squares + stage_squares).sum(axis=1) / 2

    def _within_limits(self, states: Floats, alternatives: Ints) -> Flags:
        """Whether no stage is too high, and theta is not too low."""
        top_log_stage = states[:, self.stage_columns].max(axis=1)
        fitted_log_stages = self.centres[:, self.stage_columns]
        if self.separate:  # the nodes would not serve narrower components than this
            fitted_top = max(fitted_log_stages.max(), math.log(_SEPARATE_STAGE))
            return top_log_stage <= fitted_top + _SEPARATE_LOG_SLACK

        theta = np.exp(np.minimum(states[:, self.scale_columns.start], _LARGEST_LOG))
        least_fitted_theta = np.exp(self.centres[:, self.scale_columns].min())
        least_theta = _THETA_SLACK * min(provenance(self.fit).theta_floor, least_fitted_theta)

        beyond_cut = 2 * np.log(np.sqrt(self.nodes.reach / theta) + _ROOT_STAGE_BEYOND_CUT)
        beyond_fit = fitted_log_stages[alternatives].max(axis=1) + _COMMON_LOG_SLACK
        return (theta > least_theta) & (top_log_stage <= np.maximum(beyond_cut, beyond_fit))


def orders_of(models: LossModel) -> Ints:
    """Each draw's number of components, not counting padding, with shape (draws,)."""
    return (models.body.log_shares > -np.inf).sum(axis=1)
