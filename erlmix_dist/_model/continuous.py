"""A body and a tail as one density, laid out for the compiled kernels."""

import numpy as np
from scipy.special import expit

from erlmix_dist._kernels import spliced
from erlmix_dist._model.logs import grids, log, log_payment, window_log_masses
from erlmix_dist._model.parts import Body, Tail
from erlmix_dist._support.jit import kernel_array, records
from erlmix_dist._support.types import Floats, Numbers

# The density's vectorised kernel is not worth compiling for fewer points than these.
_BLOCKS_LEAST_PER_DRAW = 32
_BLOCKS_LEAST_IN_ALL = 5000

# For more quantiles than this, starting from a table saves most of the Newton steps.
_MANY_QUANTILES = 20_000
_TABLE_LOGIT = 12  # the table's levels have evenly spaced logits, from minus this to plus this
_TABLE_CELLS = 2048
_LAST_POSITION = _TABLE_CELLS - 0.001  # just inside the last cell


class Continuous:
    """The losses that are not on a point mass, as a `Density`. Shapes are as for `Priceable`.

    Attributes
    ----------
    scalars : records of shape (draws,)
        Each draw's window and tail, with the fields of `spliced.SCALARS`.
    log_factors : array of shape (draws, order)
        The log coefficients of the untruncated Erlang densities.
    """

    def __init__(self, body: Body, tail: Tail | None, lower: Floats, upper: Floats) -> None:
        if tail is None:
            tail = Tail.empty(upper)
        theta = body.scales.max(axis=1)
        self.scalars = records(
            spliced.SCALARS,
            len(theta),
            theta=theta,
            tail_prob=tail.tail_prob,
            xi=tail.xi,
            sigma=tail.sigma,
            lower=lower,
            cut=tail.threshold,
            upper=upper,
        )
        spliced.fill_log_tail(self.scalars)

        log_masses = window_log_masses(
            body.stages, body.scales, lower[:, None], tail.threshold[:, None]
        )
        log_masses[log_masses == -np.inf] = 0.0  # an empty body, whose probability is 0
        log_body_prob = log(1 - tail.tail_prob[:, None])
        self.log_factors = kernel_array(body.log_shares - log_masses + log_body_prob)

        rates = theta[:, None] / body.scales
        # The first arguments of every kernel in `spliced`.
        self._arrays = (
            self.log_factors,
            kernel_array(body.stages),
            kernel_array(rates),
            self.scalars,
        )

    def logpdf(self, x: Numbers) -> Floats:
        """The log density."""
        (amounts,) = grids(len(self.scalars), x)
        out = np.full(amounts.shape, np.nan)
        if amounts.shape[1] >= _BLOCKS_LEAST_PER_DRAW and amounts.size >= _BLOCKS_LEAST_IN_ALL:
            spliced.fill_by_blocks(*self._arrays, amounts, out)
        spliced.fill_log_density(*self._arrays, amounts, out)
        return out

    def log_between(self, left: Numbers, right: Numbers) -> Floats:
        """log P(left < X <= right)."""
        left, right = grids(len(self.scalars), left, right)
        return spliced.log_probability(*self._arrays, left, right)

    def quantile(self, p: Numbers, q: Numbers) -> Floats:
        """The amount with probability p below it and q above."""
        below, above, guess = grids(len(self.scalars), p, q, np.nan)
        if len(self.scalars) == 1 and below.size > _MANY_QUANTILES:
            guess = self._interpolated_quantile(below, above)
        return spliced.quantile(*self._arrays, below, above, guess)

    def _interpolated_quantile(self, below: Floats, above: Floats) -> Floats:
        """Rough quantiles of a single draw, read off a table of exact ones."""
        table_logits = np.linspace(-_TABLE_LOGIT, _TABLE_LOGIT, _TABLE_CELLS + 1)
        table = self.quantile(expit(table_logits), expit(-table_logits))[0]
        logits = log(below) - log(above)
        cells_per_logit = _TABLE_CELLS / (2 * _TABLE_LOGIT)
        position = np.clip((logits + _TABLE_LOGIT) * cells_per_logit, 0, _LAST_POSITION)
        cell = position.astype(np.intp)
        with np.errstate(invalid="ignore"):
            return table[cell] + (position - cell) * np.diff(table)[cell]

    def log_moment_between(
        self, origin: Numbers, left: Numbers, right: Numbers, power: int
    ) -> Floats:
        """log E[(X - origin) ** power; left < X <= right], for origin <= left."""
        origin, left, right = grids(len(self.scalars), origin, left, right)
        return spliced.log_moment_between(*self._arrays, origin, left, right, power)

    def log_layer(self, attachment: Numbers, top: Numbers, power: int) -> Floats:
        """log E[(min(X, top) - attachment)+ ** power]."""
        inside = self.log_moment_between(attachment, attachment, top, power)
        beyond = log_payment(attachment, top, power, self.log_between(top, np.inf))
        return np.logaddexp(inside, beyond)

    def support(self) -> tuple[float, float]:
        """The least and the greatest amount that the first draw can take."""
        draw = self.scalars[0]
        low = draw["cut"] if draw["tail_prob"] == 1 else draw["lower"]
        if draw["tail_prob"] == 0:
            high = draw["cut"]
        elif draw["xi"] < 0:
            end_of_gpd = draw["cut"] - draw["sigma"] / draw["xi"]
            high = min(end_of_gpd, draw["upper"])
        else:
            high = draw["upper"]
        return float(low), float(high)
