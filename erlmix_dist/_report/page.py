"""`report`: which sections the page has, and in what order. Other modules write each section."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from numpy.typing import ArrayLike

from erlmix_dist import em
from erlmix_dist._data.observations import reading_of
from erlmix_dist._data.reading import Reading
from erlmix_dist._model.interfaces import inner_model
from erlmix_dist._report import descriptions, prices
from erlmix_dist._report.request import Request
from erlmix_dist._results.draws import Draws, warnings_of
from erlmix_dist._results.fit import Fit, is_same_fit, provenance
from erlmix_dist._support import checks, html
from erlmix_dist._support.by_year import ByYear
from erlmix_dist._support.html import Block, Bullets, Paragraph
from erlmix_dist._support.types import SciPyDistribution, Seed
from erlmix_dist._support.warnings import overheard, warn_if_few
from erlmix_dist._support.writing import replacing, writable_target
from erlmix_dist._totals.layers import Layer


def report(
    fit: Fit,
    path: str | os.PathLike[str],
    *,
    draws: Draws | int | None = 200,
    levels: ArrayLike = (0.9, 0.95, 0.99, 0.995),
    limits: ArrayLike | None = None,
    layers: Layer | Sequence[Layer] = (),
    count: SciPyDistribution | float | None = None,
    years: float | None = None,
    exposure: ByYear | str | os.PathLike[str] | None = None,
    next_exposure: float | None = None,
    title: str | None = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> Path:
    """Write one HTML page that can be handed over, and return its path.

    It has what was read, the model, every warning, plots, the usual curves, prices with 90%
    intervals, and what it takes to repeat them. It loads nothing else, and lists no claim.

    Parameters
    ----------
    fit : Fit
        A loaded one with no data gets no comparison, and no intervals unless `draws` are given.
    path : where to write
    draws : int, Bootstrap or Posterior
        For the intervals: a number of bootstrap replicates, 0 for none, or draws of this fit.
    levels : confidence levels for VaR and TVaR
    limits : amounts, optional
        For the limit factors. The lowest is the base. By default, round amounts within the data.
    layers : treaty.Layer, or a list of them
        They are priced for each claim, and for a year if there is a count.
    count : a SciPy distribution or a Poisson mean, optional
        The yearly number of the losses that the fit describes.
    years : float, optional
        In place of `count`: the years that the data cover, for `treaty.yearly_rate`. With neither,
        layers on dated claims get their count from `treaty.fit_count`.
    exposure, next_exposure
        For that. `exposure` may also be a file of year and value.
    title : str, optional
    rng, n_jobs
        As for `em.bootstrap`.

    Returns
    -------
    pathlib.Path
        The absolute path of the page.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> fit = em.fit_auto(np.random.default_rng(0).lognormal(8, 1, 500))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     page = report(fit, f"{folder}/report.html", draws=0, layers=Layer(1e4, 2e4), years=5)
    ...     print("20,000 xs 10,000" in page.read_text())
    True
    """
    data = getattr(fit, "data", None)
    request = Request.of(
        levels=levels,
        limits=limits,
        layers=layers,
        count=count,
        years=years,
        exposure=exposure,
        next_exposure=next_exposure,
        is_dated=data is not None and data.years is not None,
    )
    return write_report(fit, path, request, draws=draws, title=title, rng=rng, n_jobs=n_jobs)


def write_report(
    fit: Fit,
    path: str | os.PathLike[str],
    request: Request,
    *,
    draws: Draws | int | None,
    title: str | None,
    rng: Seed,
    n_jobs: int | None,
    command: str = "",
) -> Path:
    """`report`, with the command line that asked for it, if one did. It returns the page's path."""
    from erlmix_dist._report import evidence  # which loads Matplotlib

    if not isinstance(fit, Fit):
        raise TypeError(f"report needs a Fit, as em.fit_auto returns, not {type(fit).__name__}.")
    target = writable_target(path)
    reading = None if fit.data is None else reading_of(fit.data)
    _refuse_overwriting_claims(target, reading)
    request = request.for_fit(fit)

    with overheard() as new_warnings:
        interval_draws = _draws_for_intervals(fit, draws, rng, n_jobs)
        price_sections = prices.sections(fit, interval_draws, request)
        evidence_sections = evidence.sections(fit, interval_draws)
    warnings = [*_earlier_warnings(reading, fit, draws), *new_warnings]

    options = request.as_options()
    if interval_draws is None:
        options["draws"] = "none"
    else:
        options["draws"] = repr(interval_draws).strip("<>")
        if not isinstance(draws, Draws):  # then they were made here, from this seed
            options["rng"] = rng

    sections = {
        "Warnings": _warnings_section(warnings),
        "What was read": descriptions.what_was_read(fit),
        "The model": descriptions.the_model(fit),
        **price_sections,
        **evidence_sections,
        "To repeat this": descriptions.how_to_repeat(fit, options, command),
    }
    text = html.page(_title(title, reading), sections)
    with replacing(target) as temporary:
        temporary.write_text(text, encoding="utf-8")
    return target


def _refuse_overwriting_claims(target: Path, reading: Reading | None) -> None:
    if reading is None or not os.path.isfile(reading.source):
        return
    if target == Path(reading.source).resolve():
        raise ValueError("The report would overwrite the claims file.")


def _draws_for_intervals(
    fit: Fit, draws: Draws | int | None, rng: Seed, n_jobs: int | None
) -> Draws | None:
    """The draws that were given, or that many bootstrap replicates, or None for no intervals."""
    if draws is None:
        return None
    if isinstance(draws, Draws):
        _check_draws_are_of(fit, draws)
    else:
        replicates = checks.whole("draws", draws, least=0)
        if replicates == 0 or fit.data is None:
            return None
        draws = em.bootstrap(fit, draws, rng=rng, n_jobs=n_jobs)
    warn_if_few(len(inner_model(draws)))
    return draws


def _check_draws_are_of(fit: Fit, draws: Draws) -> None:
    """Refuse draws whose intervals would be about some other distribution."""
    if not is_same_fit(fit, getattr(draws, "fit", None)):
        raise ValueError("These draws are not a bootstrap or a posterior of this fit.")
    model = inner_model(draws)
    if (model.lower != fit.dist.lower).any() or (model.upper != fit.dist.upper).any():
        raise ValueError("These draws were truncated afterwards: use the original posterior.")


def _earlier_warnings(reading: Reading | None, fit: Fit, draws: Draws | int | None) -> list[str]:
    """Those given before the report was asked for: in reading, in fitting and in drawing."""
    warnings: list[str] = []
    if reading is not None:
        warnings += reading.warnings
    warnings += provenance(fit).warnings
    if isinstance(draws, Draws):
        warnings += warnings_of(draws)
    return warnings


def _warnings_section(warnings: list[str]) -> list[Block]:
    if not warnings:
        return [Paragraph("None.")]
    without_repeats = list(dict.fromkeys(warnings))
    return [Bullets(without_repeats, alert=True)]


def _title(given: str | None, reading: Reading | None) -> str:
    if given is not None:
        return str(given)
    if reading is not None and reading.sha256:  # a frame has no checksum, and no name
        return f"Loss report: {Path(reading.source).name}"
    return "Loss report"
