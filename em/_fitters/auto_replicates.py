"""Bootstrap replicates of `fit_auto`, which continue from its search and do not start afresh.

Resampling cannot show losses beyond the largest, so a refitted tail would be too sure of itself.
The tail is drawn from its posterior. All the rest comes from the resampled rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax
from scipy.stats import qmc

from erlmix_dist._data.beside_masses import fit_beside_masses
from erlmix_dist._data.heaps import as_rounded
from erlmix_dist._data.merged import MergedRows
from erlmix_dist._data.observations import merged_rows
from erlmix_dist._distributions.base import model_of
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._results.alternatives import alternatives_of
from erlmix_dist._results.fit import Fit, modelled_rows, provenance
from erlmix_dist._support.types import Floats
from erlmix_dist._support.warnings import silence
from erlmix_dist.em._engine.candidate import Candidate
from erlmix_dist.em._engine.tail_posterior import TailPosterior
from erlmix_dist.em._fitters.auto import search_automatically
from erlmix_dist.em._fitters.auto_mixture import AIC
from erlmix_dist.em._fitters.auto_tail import posterior_above
from erlmix_dist.em._fitters.reporting import check_identified
from erlmix_dist.em._search.joining import Gpd, join_tail, nodes_for
from erlmix_dist.em._search.rounding import Rounding
from erlmix_dist.em._search.selection import make_optimiser


@dataclass(frozen=True, eq=False)
class AutomaticSearch:
    """What `fit_auto` found on the original rows."""

    mass_amounts: Floats
    theta_floor: float
    separate: bool
    mixtures: tuple[Candidate, ...]  # one of each order
    tails: dict[float, TailPosterior]  # by threshold
    weights: Floats  # of each threshold. What they leave is the probability of no tail.

    @classmethod
    def of(cls, fit: Fit, merged: MergedRows) -> AutomaticSearch:
        """A fit keeps only its result, so the search is made once more."""
        origin = provenance(fit)
        mass_amounts = model_of(fit.dist).mass_amounts
        with silence():
            choice, _, _ = fit_beside_masses(
                merged,
                mass_amounts,
                lambda rows: search_automatically(rows, origin.xi_prior, origin.theta_floor),
                lambda found: found.chosen.model.continuous,
            )
        # One component has one scale, but it came from the search with separate ones.
        separate = choice.mixture.model.separate or choice.mixture.model.order == 1
        weights = choice.threshold_weights
        return cls(
            mass_amounts=mass_amounts,
            theta_floor=origin.theta_floor,
            separate=separate,
            mixtures=choice.mixture.orders,
            tails={at.threshold: posterior_above(at, origin.xi_prior) for at in weights},
            weights=np.array(list(weights.values())) * (1 - choice.light_probability),
        )

    def draw_tails(self, count: int, rng: np.random.Generator) -> list[Gpd | None]:
        """This many, where None is no tail.

        A Latin hypercube spreads them evenly, so that the ends of an interval are steadier than
        from as many independent draws.
        """
        thresholds = list(self.tails)
        drawn: list[Gpd | None] = []
        for which_level, xi_level, sigma_level in qmc.LatinHypercube(3, seed=rng).random(count):
            which = int(np.searchsorted(np.cumsum(self.weights), which_level))
            if which == len(thresholds):
                drawn.append(None)
            else:
                posterior = self.tails[thresholds[which]]
                drawn.append(Gpd(thresholds[which], *posterior.at_levels(xi_level, sigma_level)))
        return drawn

    def replicate(
        self, resample: MergedRows, gpd: Gpd | None, rng: np.random.Generator
    ) -> tuple[LossModel, bool]:
        """A model of the resampled rows under this tail, and whether its fit converged."""
        start = self._draw_mixture(rng)
        (model, converged), masses, settled = fit_beside_masses(
            resample,
            self.mass_amounts,
            lambda rows: self._refit(rows, start, gpd),
            lambda found: found[0].continuous,
        )
        return replace(model, masses=masses), converged and settled

    def _draw_mixture(self, rng: np.random.Generator) -> Candidate:
        """Each order by its Akaike weight."""
        objective = replace(AIC, separate=self.separate)
        scores = np.array([objective.score(mixture) for mixture in self.mixtures])
        return self.mixtures[rng.choice(scores.size, p=softmax(-scores / 2))]

    def _refit(self, rows: MergedRows, start: Candidate, gpd: Gpd | None) -> tuple[LossModel, bool]:
        """The weights, scales and stages move from their start. A component may drop out."""
        check_identified(rows)
        rows = as_rounded(rows)[0]
        optimiser = make_optimiser(rows, self.separate, self.theta_floor)
        rounding = Rounding(optimiser, replace(AIC, separate=self.separate))
        rounding.settle(start)
        real_stages = optimiser.newton(start, free=True)
        rounding.dive(real_stages, free=np.ones(start.order, dtype=bool))
        mixture = rounding.best()
        if mixture is None:
            raise ValueError("No mixture gives every resampled row a positive likelihood.")
        model = mixture.model(rows.lower, rows.upper)
        if gpd is not None:
            nodes = nodes_for(rows, mixture.stages.max(), np.array([gpd.threshold]))
            model = join_tail(model, gpd, nodes)
        return model, mixture.converged


def at_other_thresholds(fit: Fit) -> LossModel:
    """The fit as it would be at each other threshold that it found plausible. There may be none.

    A fit's profile has the xi of the data alone. Here each gets the fit's prior too.
    """
    fitted = model_of(fit.dist)
    alternatives, _ = alternatives_of(fit)
    others = alternatives[alternatives.cut != fitted.cut]
    if len(others) and others.tail is not None and provenance(fit).xi_prior is not None:
        tails = AutomaticSearch.of(fit, merged_rows(modelled_rows(fit))).tails
        thresholds = np.array(list(tails))
        posteriors = [tails[thresholds[np.abs(thresholds - cut).argmin()]] for cut in others.cut]
        xi = np.array([posterior.mean_xi for posterior in posteriors])
        sigma = np.array([posterior.sigma_at(posterior.mean_xi) for posterior in posteriors])
        others = replace(others, tail=others.tail._replace(xi=xi, sigma=sigma))
    if fitted.masses is None:
        return others
    return others.with_masses(*fitted.masses)
