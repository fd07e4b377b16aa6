"""The same fit on other rows, for the bootstrap and for cross-validation."""

from typing import Any

from erlmix_dist._data.observations import Observations
from erlmix_dist._results.fit import Fit, provenance
from erlmix_dist._support.warnings import silence
from erlmix_dist.em._fitters.auto import fit_automatically
from erlmix_dist.em._fitters.mixture import fit_mixture, refit
from erlmix_dist.em._fitters.published import lee_lin, verbelen, yin_lin
from erlmix_dist.em._fitters.splice import fit_spliced

_REPEAT: dict[str, Any] = {
    "fit": fit_mixture,
    "fit_auto": fit_automatically,
    "fit_splice": fit_spliced,
    "refit": refit,
    "yin_lin": yin_lin,
    "lee_lin": lee_lin,
    "verbelen": verbelen,
}


def repeat(fit: Fit, data: Observations) -> Fit:
    """Every choice is made again, but for the floor on theta and the places of point masses."""
    start = [fit.dist] if fit.method == "refit" else []
    with silence():
        return _REPEAT[fit.method](data, *start, **provenance(fit).settings)
