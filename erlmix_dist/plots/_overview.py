"""Six of the other plots on one page."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from erlmix_dist._data.observations import Losses, Observations
from erlmix_dist._regression.result import Regression, predictor_of
from erlmix_dist._results.draws import Draws
from erlmix_dist._results.fit import Fit, provenance
from erlmix_dist.plots._distribution import density, pp, qq, survival
from erlmix_dist.plots._prices import mean_excess, risk_curve
from erlmix_dist.plots._regression import segments
from erlmix_dist.plots._selection import criterion, threshold_profile
from erlmix_dist.plots._subject import Plotted, Subject


def overview(
    fit: Plotted,
    draws: Draws | None = None,
    axes: np.ndarray | Sequence[Axes] | None = None,
    *,
    data: Losses | None = None,
) -> np.ndarray:
    """Six plots on one page.

    They are the density, the tail, Q-Q, mean excess, the choice of threshold or order (or else
    P-P), and VaR. In place of that choice, a regression has actual over expected cost by segment.

    Returns
    -------
    array of matplotlib.axes.Axes
        In that order, with shape (2, 3), or with the shape of `axes` if they were given.

    Examples
    --------
    >>> from erlmix_dist import em
    >>> fit = em.fit_auto(np.random.default_rng(0).lognormal(8, 1, 300))
    >>> overview(fit).shape
    (2, 3)
    """
    subject = Subject.of(fit, data)
    subject.estimate()  # raises if there are no data, before a figure is opened
    if axes is None:
        axes = _new_page(fit)
    panels = np.asarray(axes).ravel()
    if panels.size != 6:
        raise ValueError(f"axes must hold 6 axes, not {panels.size}.")
    density(fit, panels[0], data=subject.data)
    survival(fit, panels[1], log=subject.heavy, data=subject.data)
    qq(fit, panels[2], data=subject.data)
    mean_excess(fit, panels[3], data=subject.data)
    _draw_fifth_panel(fit, panels[4], subject.data)
    risk_curve(fit, draws, panels[5], data=subject.data)
    return np.asarray(axes)


def _new_page(fit: Plotted) -> np.ndarray:
    """The 2 by 3 axes of a new figure, which has a title if there is a `Fit` to name."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, 3, figsize=(13, 7.5), layout="constrained")
    if isinstance(fit, Fit):
        headline = fit.summary().splitlines()[0]
        figure.suptitle(f"{headline}: {fit.n:,} losses, BIC {fit.bic:,.1f}")
    return axes


def _draw_fifth_panel(fit: Plotted, ax: Axes, data: Observations | None) -> None:
    """The one plot that depends on the kind of fit."""
    if isinstance(fit, Fit) and len(provenance(fit).profile) > 1:
        threshold_profile(fit, ax)
    elif isinstance(fit, Fit) and provenance(fit).path:
        criterion(fit, ax)
    elif isinstance(fit, Regression) and fit.data and predictor_of(fit).design.columns():
        segments(fit, ax)
    else:
        pp(fit, ax, data=data)
