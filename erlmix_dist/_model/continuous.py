"""A body and a tail as one density, laid out for the compiled kernels."""

import numpy as np
from scipy.special import expit

from erlmix_dist._kernels import spliced
from erlmix_dist._model.logs import grids, log, log_payment, window_log_masses
from erlmix_dist._model.parts import Body, Tail
from erlmix_dist._support.jit import kernel_array, records
from erlmix_dist._support.types import Floats, Numbers


class Continuous:
    """The losses that are not on a point mass. Shapes are as for `Priceable`."""

    def __init__(self, body: Body, tail: Tail | None, lower: Floats, upper: Floats) -> None:
        cut, tail_prob, xi, sigma = tail or Tail.empty(upper)
        theta = body.scales.max(axis=1)
        window = {"lower": lower, "cut": cut, "upper": upper}
        self.scalars = records(
            spliced.SCALARS,
            len(theta),
            theta=theta,
            tail_prob=tail_prob,
            xi=xi,
            sigma=sigma,
            **window,
        )
        spliced.fill_log_tail(self.scalars)
        masses = window_log_masses(body.stages, body.scales, lower[:, None], cut[:, None])
        masses[masses == -np.inf] = 0.0  # an empty body, whose probability is 0
        # The log coefficients of the untruncated Erlang densities.
        self.log_factors = kernel_array(body.log_shares - masses + log(1 - tail_prob[:, None]))
        rates = theta[:, None] / body.scales
        self._arrays = (
            self.log_factors,
            kernel_array(body.stages),
            kernel_array(rates),
            self.scalars,
        )

    def logpdf(self, x: Numbers) -> Floats:
        """The log density."""
        (at,) = grids(len(self.scalars), x)
        out = np.full(at.shape, np.nan)
        if at.shape[1] >= 32 and at.size >= 5000:  # less is not worth compiling it for
            spliced.fill_by_blocks(*self._arrays, at, out)
        spliced.fill_log_density(*self._arrays, at, out)
        return out

    def log_between(self, left: Numbers, right: Numbers) -> Floats:
        """log P(left < X <= right)."""
        return spliced.log_probability(*self._arrays, *grids(len(self.scalars), left, right))

    def quantile(self, p: Numbers, q: Numbers) -> Floats:
        """The amount with probability p below it and q above."""
        below, above, guess = grids(len(self.scalars), p, q, np.nan)
        if len(self.scalars) == 1 and below.size > 20_000:
            # Starting from a table saves most of the Newton steps.
            logits = np.linspace(-12, 12, 2049)
            table = self.quantile(expit(logits), expit(-logits))[0]
            place = np.clip((log(below) - log(above) + 12) * (2048 / 24), 0, 2047.999)
            cell = place.astype(np.intp)
            with np.errstate(invalid="ignore"):
                guess = table[cell] + (place - cell) * np.diff(table)[cell]
        return spliced.quantile(*self._arrays, below, above, guess)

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
        """The ends of the first draw's support."""
        first = self.scalars[0]
        cut, xi, tail_prob = first["cut"], first["xi"], first["tail_prob"]
        end = cut - first["sigma"] / xi if xi < 0 else np.inf
        low = cut if tail_prob == 1 else first["lower"]
        return float(low), float(cut if tail_prob == 0 else min(end, first["upper"]))
