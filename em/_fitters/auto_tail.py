"""The tail that `fit_auto` gives its mixture: a GPD above a threshold, a GPD alone, or none."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from erlmix_dist._data.merged import MergedRows
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._model.xi_prior import USUAL_PRIOR, XiPrior
from erlmix_dist._results.searches import StableProfile, threshold_weights
from erlmix_dist._results.trials import MixtureTrial, TailEstimate, TrialBody
from erlmix_dist.em._engine.tail_posterior import TailPosterior
from erlmix_dist.em._fitters.auto_mixture import penalised_aic
from erlmix_dist.em._fitters.solution import Solution
from erlmix_dist.em._search.at_threshold import AtThreshold, SpliceKind
from erlmix_dist.em._search.joining import Gpd, join_tail, nodes_for
from erlmix_dist.em._search.objective import body_parameters
from erlmix_dist.em._search.stable import Exceedances, StableThreshold, stable_threshold

_TAIL_PARAMETERS = 3  # the threshold, xi and sigma

# Light tails are rare among losses, and dropping a heavy one underprices badly. These are the odds
# against one before the data are seen.
_ODDS_AGAINST_LIGHT = 10.0
_MOST_EVIDENCE = 1000.0  # from one threshold, so that it cannot drown out another
_NEGLIGIBLE = 0.01  # a probability

_SAME_PRICE = 1.15  # a factor


def posterior_above(above: Exceedances, prior: XiPrior | None) -> TailPosterior:
    """Of xi and sigma."""
    return TailPosterior.of(above.rows, prior, above.xi, above.error)


def top_layer_price(model: LossModel, merged: MergedRows) -> float:
    """The cost per loss of the layer from the largest loss to its double."""
    return math.exp(model.log_layer(merged.highest, 2 * merged.highest, 1).item())


def price_alike(one: LossModel, other: LossModel, merged: MergedRows) -> bool:
    """Whether their prices for the top layer are so close that choosing either is no cliff."""
    prices = [top_layer_price(model, merged) for model in (one, other)]
    return max(prices) <= _SAME_PRICE * min(prices)


@dataclass(frozen=True, eq=False)
class TailChoice:
    """The losses modelled with a GPD and without one, and which the data favour."""

    mixture: Solution
    with_gpd: Solution
    # The weight of each threshold, given that there is a GPD. The first is that of `with_gpd`.
    threshold_weights: dict[Exceedances, float]
    light_probability: float  # that the mixture alone is right
    reason_for_none: str
    one_gpd: LossModel | None = None  # for all the losses, if it fits as well but was not chosen

    @property
    def chosen(self) -> Solution:
        """The more probable."""
        if self.light_probability > 0.5:
            return _noted(self.mixture, self.reason_for_none)
        return self.with_gpd


@dataclass(frozen=True, eq=False)
class _Tails:
    """Builds each model with a GPD that could win. They are compared on compressed rows."""

    merged: MergedRows
    mixture: Solution
    prior: XiPrior | None
    stable: StableThreshold | None

    @cached_property
    def nodes(self) -> MergedRows:
        tried = self.stable.tried if self.stable else []
        thresholds = np.array([above.threshold for above in tried])
        largest_stage = max(mixture.stages.max() for mixture in self.mixture.orders)
        return nodes_for(self.merged, largest_stage, thresholds)

    @cached_property
    def every_loss(self) -> Exceedances:
        """The exceedances of the window's lower end."""
        return Exceedances.of(
            AtThreshold(self.merged, self.merged.lower, SpliceKind()), self.merged
        )

    @cached_property
    def _offset(self) -> float:
        """What takes a log-likelihood on the nodes to one on the rows."""
        return float(self.mixture.history[-1] - self.nodes.loglik(self.mixture.model)[0])

    def _loglik(self, model: LossModel) -> float:
        return float(self.nodes.loglik(model)[0]) + self._offset

    def _estimate(self, above: Exceedances) -> Gpd:
        """xi's posterior mean, or with no prior its most likely value."""
        posterior = posterior_above(above, self.prior)
        if self.prior is not None:
            return Gpd(above.threshold, posterior.mean_xi, posterior.sigma_at(posterior.mean_xi))
        if above.xi >= 0 or posterior.has_an_end:
            return Gpd(above.threshold, above.xi, above.sigma)
        return Gpd(above.threshold, 0.0, posterior.sigma_at(0.0))

    def alone(self) -> Solution:
        """One GPD for all the losses."""
        model = join_tail(self.mixture.model, self._estimate(self.every_loss), self.nodes)
        return Solution(
            model, converged=True, history=np.array([self._loglik(model)]), more_parameters=2
        )

    def splice(self, stable: StableThreshold) -> Solution:
        """The mixture under a GPD at the stable threshold."""
        mixture = self.mixture
        gpd = self._estimate(stable.chosen)
        model = join_tail(mixture.model, gpd, self.nodes)
        notes = mixture.notes
        if model.order == 1 < mixture.model.order:
            notes = ("One Erlang component is left below the threshold.",)
        return replace(
            mixture,
            model=model,
            history=mixture.history + self._loglik(model) - mixture.history[-1],
            more_parameters=_TAIL_PARAMETERS,
            trials=tuple(self._under_tail(trial, gpd) for trial in mixture.trials),
            profile=StableProfile(tuple(map(self._with_body, stable.profile().trials))),
            notes=(f"A GPD describes the largest losses. {stable.reason()}", *notes),
        )

    def _under_tail(self, trial: MixtureTrial, gpd: Gpd) -> MixtureTrial:
        """A mixture that the search tried, under the same tail."""
        model = join_tail(trial.body.model(self.merged.lower, self.merged.upper), gpd, self.nodes)
        parameters = body_parameters(model.order, model.separate) + _TAIL_PARAMETERS
        joined = replace(trial, body=TrialBody.of(model), mixture_aic=trial.aic)
        return joined.with_score(self._loglik(model), parameters, self.merged.n)

    def _with_body(self, estimate: TailEstimate) -> TailEstimate:
        """With the rest of the splice at that threshold."""
        gpd = Gpd(estimate.threshold, estimate.xi, estimate.sigma)
        model = join_tail(self.mixture.model, gpd, self.nodes)
        tail_prob = float(model.continuous.scalars["tail_prob"][0])
        return replace(estimate, tail_prob=tail_prob, body=TrialBody.of(model))


def choose_tail(merged: MergedRows, mixture: Solution, prior: XiPrior | None) -> TailChoice:
    """Weigh the mixture as it is against the best model with a GPD."""
    stable = stable_threshold(merged, mixture=mixture.model)
    tails = _Tails(merged, mixture, prior, stable)
    if stable is None:
        return _without_threshold(tails)
    splice = tails.splice(stable)
    above = stable.chosen
    reason_for_none = (
        f"There is no GPD tail, because the largest {above.count:,.0f} losses are light-tailed "
        f"(xi {above.xi:.2f}, standard error {above.error:.2f}), and the mixture follows them."
    )
    light = _light_probability(tails, splice, stable)
    weights = threshold_weights(higher=len(stable.higher)).tolist()
    thresholds = dict(zip([above, *stable.higher], weights, strict=True))
    choice = TailChoice(mixture, splice, thresholds, light, reason_for_none)
    settled_low = stable.tried.index(above) < len(stable.tried) / 2
    return _with_one_gpd(choice, tails, stable) if settled_low and light < 0.5 else choice


def _with_one_gpd(choice: TailChoice, tails: _Tails, stable: StableThreshold) -> TailChoice:
    """Give one GPD for all the losses up to half the weight, by its AIC.

    It replaces the splice only if the two price alike, because a small loss can tip the AIC.
    """
    alone = tails.alone()
    advantage = penalised_aic(choice.with_gpd) - penalised_aic(alone)
    weight = float(expit(advantage / 2)) / 2
    if _has_an_end(alone) or weight < _NEGLIGIBLE:
        return choice
    from_lower = {tails.every_loss: weight}
    others = {above: share * (1 - weight) for above, share in choice.threshold_weights.items()}
    if advantage < 0:
        return replace(choice, threshold_weights=others | from_lower)
    if not price_alike(alone.model, choice.with_gpd.model, tails.merged):
        return replace(choice, threshold_weights=others | from_lower, one_gpd=alone.model)
    reason = (
        "One GPD describes all the losses. A body would not improve AIC, nor change the price of "
        "the largest losses (see .profile)."
    )
    profile = StableThreshold([tails.every_loss, *stable.tried], tails.every_loss).profile()
    alone = replace(_noted(alone, reason), profile=profile)
    return replace(choice, with_gpd=alone, threshold_weights=from_lower | others)


def _evidence_for_light(above: Exceedances) -> float:
    """The Bayes factor for xi = 0, which is its posterior density over its prior (Dickey 1971)."""
    posterior = posterior_above(above, USUAL_PRIOR)
    if posterior.has_an_end:
        return _MOST_EVIDENCE
    prior_density = math.exp(USUAL_PRIOR.log_density(0.0) - USUAL_PRIOR.log_share_above(0.0))
    return min(posterior.density_at_zero / prior_density, _MOST_EVIDENCE)


def probability_of_light_tail(stable: StableThreshold, prior: XiPrior | None) -> float:
    """From the largest losses alone. A user's own view of xi rules it out."""
    if prior not in (None, USUAL_PRIOR):
        return 0.0
    # The lowest threshold has the most losses, and the chosen one has those that matter most.
    evidence = math.sqrt(_evidence_for_light(stable.tried[0]) * _evidence_for_light(stable.chosen))
    return evidence / (evidence + _ODDS_AGAINST_LIGHT)


def _light_probability(tails: _Tails, splice: Solution, stable: StableThreshold) -> float:
    """That the losses decay as the mixture does, not as a GPD."""
    probability = probability_of_light_tail(stable, tails.prior)
    # However light the tail, the mixture must follow it. The GPD stays if BIC says that it pays.
    price_of_gpd = _TAIL_PARAMETERS * (math.log(tails.merged.n) - 2)
    advantage = penalised_aic(splice) + price_of_gpd - penalised_aic(tails.mixture)
    probability = min(probability, float(expit(advantage / 2)))
    return probability if probability > _NEGLIGIBLE else 0.0


def _has_an_end(solution: Solution) -> bool:
    """Only a tail beside a body may have one."""
    return solution.model.tail is not None and bool(solution.model.tail.xi[0] < 0)


def _without_threshold(tails: _Tails) -> TailChoice:
    """The mixture or one GPD, by AIC."""
    why = "Too few losses are known well enough to choose a threshold"
    alone = _noted(tails.alone(), f"{why}, and one GPD fits them all better than a mixture.")
    advantage = penalised_aic(alone) - penalised_aic(tails.mixture)
    light = 1.0 if _has_an_end(alone) else float(expit(advantage / 2))
    reason_for_none = f"{why}, so there is no GPD tail, and high layers are a guess."
    return TailChoice(tails.mixture, alone, {tails.every_loss: 1.0}, light, reason_for_none)


def _noted(solution: Solution, note: str) -> Solution:
    return replace(solution, notes=(note, *solution.notes))
