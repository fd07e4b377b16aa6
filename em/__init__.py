"""Fitting Erlang mixtures and the Erlang-GPD splice by iSCAD-penalised EM."""

import importlib
from typing import TYPE_CHECKING, Any

from erlmix_dist._results.fit import Fit
from erlmix_dist.em._engine.penalty import iscad_penalty
from erlmix_dist.em._fitters.auto import fit_auto
from erlmix_dist.em._fitters.bootstrap import Bootstrap, bootstrap
from erlmix_dist.em._fitters.mixture import fit, refit
from erlmix_dist.em._fitters.published import lee_lin, verbelen, yin_lin
from erlmix_dist.em._fitters.splice import fit_splice

if TYPE_CHECKING:
    from erlmix_dist.em._fitters.regression import Regression, fit_regression

__all__ = [
    "Bootstrap",
    "Fit",
    "Regression",
    "bootstrap",
    "fit",
    "fit_auto",
    "fit_regression",
    "fit_splice",
    "iscad_penalty",
    "lee_lin",
    "refit",
    "verbelen",
    "yin_lin",
]


def __getattr__(name: str) -> Any:
    """Regression needs pandas, so it loads on first use."""
    if name not in ("Regression", "fit_regression"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}._fitters.regression"), name)


def __dir__() -> list[str]:
    return __all__
