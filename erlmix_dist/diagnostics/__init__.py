"""Goodness of fit in numbers."""

from erlmix_dist.diagnostics._comparison import compare
from erlmix_dist.diagnostics._experience import actual_vs_expected
from erlmix_dist.diagnostics._nested import likelihood_ratio

__all__ = ["actual_vs_expected", "compare", "likelihood_ratio"]
