"""`report`: from what the user passes to the files. Other modules write the sections."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from numpy.typing import ArrayLike

from erlmix_dist import em
from erlmix_dist._data.observations import reading_of
from erlmix_dist._data.reading import Reading
from erlmix_dist._model.interfaces import inner_model
from erlmix_dist._model.loss_model import LossModel
from erlmix_dist._regression.result import (
    Covariates,
    Regression,
    RegressionDraws,
    predictor_of,
    to_json,
)
from erlmix_dist._report import descriptions
from erlmix_dist._report.cautions import Cautions, Place
from erlmix_dist._report.request import Request
from erlmix_dist._report.subject import Subject
from erlmix_dist._report.tables import tables_in, write_tables
from erlmix_dist._results.draws import Draws, DrawSet, require_one_row, sizes_of, warnings_of
from erlmix_dist._results.fit import Fit, is_same_fit, provenance
from erlmix_dist._support import checks, html
from erlmix_dist._support.by_year import ByYear
from erlmix_dist._support.html import Sections
from erlmix_dist._support.types import SciPyDistribution, Seed
from erlmix_dist._support.warnings import warn_if_few
from erlmix_dist._support.writing import replacing, writable_folder, writable_target
from erlmix_dist._totals.layers import Layer


def report(
    fit: Fit | Regression | Draws | RegressionDraws,
    path: str | os.PathLike[str],
    *,
    draws: Draws | RegressionDraws | int | None = 200,
    levels: ArrayLike = (0.9, 0.95, 0.99, 0.995),
    limits: ArrayLike | None = None,
    layers: Layer | Sequence[Layer] = (),
    count: SciPyDistribution | float | None = None,
    years: float | None = None,
    exposure: ByYear | str | os.PathLike[str] | None = None,
    next_exposure: float | None = None,
    at: Covariates | None = None,
    title: str | None = None,
    unit: str | None = None,
    tables: str | os.PathLike[str] | None = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> Path:
    """Write one HTML page that can be handed over, and return its path.

    It opens with the prices, their 90% intervals and the claims' own figures, and then says how far
    to trust them. The model, its checks and what it takes to repeat it come last. It loads nothing
    else, and lists no claim.

    Parameters
    ----------
    fit : Fit, Regression, or draws
        A loaded one with no data gets no comparison, and no intervals unless `draws` are given.
        Draws must have one row, as from `posterior.sel(...)`.
    path : where to write
    draws : int, Bootstrap or Posterior
        For the intervals: a number of bootstrap replicates, 0 for none, or draws of this fit.
        Those of a model that you built yourself are reported alone, without the fit and its data.
    levels : confidence levels for VaR and TVaR
    limits : amounts, optional
        For the limit factors. The lowest is the base. By default, round amounts within the data.
    layers : treaty.Layer, or a list of them
        They are priced for each claim, and for a year if there is a count.
    count : a SciPy distribution or a Poisson mean, optional
        The yearly number of the losses that the fit describes.
    years : float, optional
        In place of `count`: the years that the data cover, for `treaty.yearly_rate`. With neither,
        dated claims get their count from `treaty.fit_count`.
    exposure, next_exposure
        For that. `exposure` may also be a file of year and value.
    at : DataFrame or dict, optional
        For a regression: the covariates of up to 50 rows to price. It takes no limits or years.
    title, unit : str, optional
        The page's title, and the unit of the amounts, such as "million DKK".
    tables : a folder, optional
        Where to write each table as a CSV file, with its figures in full.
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
    subject, source = _with_its_draws(fit, draws)
    data = getattr(subject, "data", None)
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
    output = Output.of(path, tables, title, unit)
    return write_report(subject, request, output, at=at, draws=source, rng=rng, n_jobs=n_jobs)


def _with_its_draws(
    given: object, draws: DrawSet | int | None
) -> tuple[Fit | Regression | None, DrawSet | int | None]:
    """The fit or the regression, if there is one, and where the intervals come from."""
    if isinstance(given, DrawSet):
        if isinstance(draws, DrawSet) and draws is not given:
            raise ValueError("These are draws already, so they take no others.")
        if isinstance(given, RegressionDraws):
            return given.regression, given
        return getattr(given, "fit", None), given
    if not isinstance(given, Fit | Regression):
        raise TypeError(
            "report needs a Fit, as em.fit_auto returns, a regression, or draws of either, "
            f"not {type(given).__name__}."
        )
    is_hand_built = hasattr(draws, "idata") and getattr(draws, "fit", given) is None
    if is_hand_built and isinstance(given, Fit):
        return None, draws
    return given, draws


@dataclass(frozen=True)
class Output:
    """Where the report goes, and the words that head it."""

    page: Path
    tables: Path | None
    title: str | None
    unit: str | None
    command: str  # the command line that asked for it, if one did

    @classmethod
    def of(
        cls,
        path: str | os.PathLike[str],
        tables: str | os.PathLike[str] | None,
        title: str | None,
        unit: str | None,
        command: str = "",
    ) -> Output:
        """With paths that can be written, so that no work is lost."""
        folder = None if tables is None else writable_folder(tables)
        page = writable_target(path)
        if folder == page:
            raise ValueError("The page and the folder of tables cannot have the same name.")
        if unit is not None:
            unit = str(unit)
        return cls(page, folder, title, unit, command)

    def write(self, sections: Sections, reading: Reading | None) -> None:
        """The page, and any tables."""
        blocks = [block for section in sections.values() for block in section]
        if self.tables is not None:
            for table in tables_in(blocks):
                _refuse_overwriting_claims(self.tables / f"{table.name}.csv", reading)
            write_tables(blocks, self.tables)
        text = html.page(self._title(reading), sections)
        with replacing(self.page) as temporary:
            temporary.write_text(text, encoding="utf-8")

    def _title(self, reading: Reading | None) -> str:
        if self.title is not None:
            return str(self.title)
        if reading is not None and reading.sha256:  # a frame has no checksum, and no name
            return f"Loss report: {Path(reading.source).name}"
        return "Loss report"


def write_report(
    fit: Fit | Regression | None,
    request: Request,
    output: Output,
    *,
    at: Covariates | None,
    draws: DrawSet | int | None,
    rng: Seed,
    n_jobs: int | None,
) -> Path:
    """`report`, with its arguments checked. It returns the page's path."""
    # These load Matplotlib, which is slow to import.
    from erlmix_dist._report import fit_page
    from erlmix_dist._report.regression_page import RegressionPage, rows_to_price

    reading = None if fit is None or fit.data is None else reading_of(fit.data)
    _refuse_overwriting_claims(output.page, reading)
    if isinstance(draws, DrawSet):
        _check_draws_are_of(fit, draws)
    if isinstance(fit, Regression):
        rows = rows_to_price(fit, at)
        request = request.for_regression(has_rows=rows is not None)
    elif at is not None:
        raise ValueError("at is for a regression, and this is not one.")
    else:
        request = request.for_subject(Subject(fit, draws if isinstance(draws, Draws) else None))

    cautions = Cautions()
    cautions.add(_earlier_warnings(reading, fit, draws), Place.FIRST_PAGE)
    with cautions.about(Place.FIRST_PAGE):
        drawn = _draws_for_intervals(fit, draws, rng, n_jobs)
    options = {} if output.command else request.as_options()
    options["draws"] = "none" if drawn is None else repr(drawn).strip("<>")
    if drawn is not None and drawn is not draws:  # then they were made here, from this seed
        options["rng"] = rng

    if isinstance(fit, Regression):
        assert drawn is None or isinstance(drawn, RegressionDraws)
        sections = RegressionPage(fit, drawn, request, rows).sections(cautions, output.unit)
    else:
        assert drawn is None or isinstance(drawn, Draws)
        sections = fit_page.sections(Subject(fit, drawn), request, cautions, output.unit)
    sections["To repeat this"] = descriptions.how_to_repeat(fit, options, output.command)
    output.write(sections, reading)
    return output.page


def _refuse_overwriting_claims(target: Path, reading: Reading | None) -> None:
    if reading is None or not os.path.isfile(reading.source):
        return
    if target == Path(reading.source).resolve():
        raise ValueError("The report would overwrite the claims file.")


def _draws_for_intervals(
    fit: Fit | Regression | None, draws: DrawSet | int | None, rng: Seed, n_jobs: int | None
) -> DrawSet | None:
    """The draws that were given, or that many bootstrap replicates, or None for no intervals."""
    if draws is None:
        return None
    if not isinstance(draws, DrawSet):
        replicates = checks.whole("draws", draws, least=0)
        if replicates == 0 or fit is None or fit.data is None:
            return None
        draws = em.bootstrap(fit, replicates, rng=rng, n_jobs=n_jobs)
    warn_if_few(math.prod(sizes_of(draws).values()))
    return draws


def _check_draws_are_of(fit: Fit | Regression | None, draws: DrawSet) -> None:
    """Refuse draws whose intervals would be about some other distribution."""
    if isinstance(fit, Regression):
        if not (isinstance(draws, RegressionDraws) and to_json(draws.regression) == to_json(fit)):
            raise ValueError("These draws are not a bootstrap or a posterior of this regression.")
        return
    if fit is not None and not is_same_fit(fit, getattr(draws, "fit", None)):
        raise ValueError("These draws are not a bootstrap or a posterior of this fit.")
    assert isinstance(draws, Draws)
    require_one_row(draws, "A report")
    model = inner_model(draws)
    if not isinstance(model, LossModel):
        raise TypeError("A report is of the size of a claim, and these are draws of a total.")
    if fit is None:
        return
    if (model.lower != fit.dist.lower).any() or (model.upper != fit.dist.upper).any():
        raise ValueError("These draws were truncated afterwards: use the original posterior.")


def _earlier_warnings(
    reading: Reading | None, fit: Fit | Regression | None, draws: DrawSet | int | None
) -> list[str]:
    """Those given before the report was asked for: in reading, in fitting and in drawing."""
    warnings: list[str] = []
    if reading is not None:
        warnings += reading.warnings
    if isinstance(fit, Regression):
        warnings += predictor_of(fit).origin.warnings
    elif fit is not None:
        warnings += provenance(fit).warnings
    if isinstance(draws, DrawSet):
        warnings += warnings_of(draws)
    return warnings
