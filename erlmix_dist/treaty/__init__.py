"""From claims by year to next year's price for a tower of excess-of-loss layers."""

from erlmix_dist._totals.layers import Layer
from erlmix_dist.treaty._annual import Annual, annual
from erlmix_dist.treaty._count import fit_count, yearly_rate
from erlmix_dist.treaty._experience import experience

__all__ = ["Annual", "Layer", "annual", "experience", "fit_count", "yearly_rate"]
