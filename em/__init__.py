"""Fitting Erlang mixtures and the Erlang-GPD splice by iSCAD-penalised EM."""

from erlmix_dist._results.fit import Fit
from erlmix_dist.em._engine.penalty import iscad_penalty
from erlmix_dist.em._fitters.auto import fit_auto
from erlmix_dist.em._fitters.bootstrap import Bootstrap, bootstrap
from erlmix_dist.em._fitters.mixture import fit, refit
from erlmix_dist.em._fitters.published import lee_lin, verbelen, yin_lin
from erlmix_dist.em._fitters.splice import fit_splice

__all__ = [
    "Bootstrap",
    "Fit",
    "bootstrap",
    "fit",
    "fit_auto",
    "fit_splice",
    "iscad_penalty",
    "lee_lin",
    "refit",
    "verbelen",
    "yin_lin",
]
