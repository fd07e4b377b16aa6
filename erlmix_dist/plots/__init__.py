"""Plots of a fit against its data.

Each function draws on `ax`, or on a new figure, and returns the axes. The data are shown through
their empirical, Kaplan-Meier or Turnbull estimate, so censoring and truncation are allowed for.
Axes turn logarithmic where the tail is heavy, unless `log` says otherwise.

`fit` may also be any SciPy distribution of positive values. `data` gives it, or a fit, losses to be
drawn against, and it is then conditioned on their window. A regression is drawn as its Z, against
its residuals.
"""

from erlmix_dist.plots._distribution import density, pp, qq, survival
from erlmix_dist.plots._experience import experience
from erlmix_dist.plots._overview import overview
from erlmix_dist.plots._prices import mean_excess, risk_curve
from erlmix_dist.plots._regression import relativities, residuals
from erlmix_dist.plots._selection import criterion, iscad_penalty, threshold_profile

__all__ = [
    "criterion",
    "density",
    "experience",
    "iscad_penalty",
    "mean_excess",
    "overview",
    "pp",
    "qq",
    "relativities",
    "residuals",
    "risk_curve",
    "survival",
    "threshold_profile",
]
