"""Erlang mixtures and the Erlang-GPD splice for insurance losses.

Names load on first use, so that the import is instant and PyMC loads only with `bayes`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from erlmix_dist._support.version import __version__ as __version__
from erlmix_dist._support.warnings import (
    ConvergenceWarning,
    ErlmixWarning,
    TailWarning,
    TiesWarning,
    UndefinedWarning,
)

if TYPE_CHECKING:
    from erlmix_dist._data.observations import Observations
    from erlmix_dist._distributions.erlang import ErlangGPD, ErlangMixture
    from erlmix_dist._files.claims import read_claims
    from erlmix_dist._files.loading import load
    from erlmix_dist._report.page import report
    from erlmix_dist._totals.sums import compound, convolve

__all__ = [
    "ConvergenceWarning",
    "ErlangGPD",
    "ErlangMixture",
    "ErlmixWarning",
    "Observations",
    "TailWarning",
    "TiesWarning",
    "UndefinedWarning",
    "compound",
    "convolve",
    "load",
    "read_claims",
    "report",
]

# The module that defines each name that loads on first use.
_HOMES = {
    "ErlangGPD": "_distributions.erlang",
    "ErlangMixture": "_distributions.erlang",
    "Observations": "_data.observations",
    "compound": "_totals.sums",
    "convolve": "_totals.sums",
    "load": "_files.loading",
    "read_claims": "_files.claims",
    "report": "_report.page",
}
_PUBLIC_MODULES = ("bayes", "diagnostics", "em", "plots", "risk", "treaty")


def __getattr__(name: str) -> Any:
    """Import a public module, class or function when it is first asked for."""
    if name in _PUBLIC_MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = importlib.import_module(f"{__name__}.{_HOMES[name]}")
    found = getattr(home, name)
    globals()[name] = found  # so that Python does not ask again
    return found


def __dir__() -> list[str]:
    return sorted([*__all__, *_PUBLIC_MODULES])
