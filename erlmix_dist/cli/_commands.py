"""What `erlmix report`, `erlmix fit` and `erlmix risk` do.

Regressions, PyMC and Matplotlib are slow to import, so each is imported only where it is needed.
"""

from __future__ import annotations

import math
import shlex
import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, overload

import pandas as pd
from scipy import stats

from erlmix_dist import em, risk
from erlmix_dist._files.loading import load
from erlmix_dist._results.draws import Draws, DrawSet
from erlmix_dist._results.fit import Fit
from erlmix_dist._support.progress import working
from erlmix_dist._support.types import SciPyDistribution
from erlmix_dist._support.warnings import warn_if_few
from erlmix_dist._support.writing import replacing
from erlmix_dist.cli._at import row_to_price, split_into_rows
from erlmix_dist.cli._checks import check_fit_options, check_report_options
from erlmix_dist.cli._fitting import fit_as_asked, fit_automatically, fit_regression
from erlmix_dist.cli._parser import REPORT_REPLICATES
from erlmix_dist.cli._printing import Tables, as_json, as_text
from erlmix_dist.em._fitters.replicates import Replicates

if TYPE_CHECKING:
    from erlmix_dist._regression.result import Regression, RegressionDraws
    from erlmix_dist.bayes import Posterior, RegressionPosterior
    from erlmix_dist.em._fitters.regression_bootstrap import RegressionBootstrap

_INTERVAL = 0.9  # as in the tables of `risk`, and as the printed titles say
_PLOT_DPI = 110


def run(options: Namespace, arguments: Sequence[str]) -> str:
    """Carry out the command, and return the text for standard output."""
    if options.command == "compile":
        from erlmix_dist.cli._warming import warm

        return warm(options.bayes)
    if options.command == "report":
        return _report_command(options, command_line=shlex.join(["erlmix", *arguments]))
    command = _fit_command if options.command == "fit" else _risk_command
    fit, tables = command(options)
    return as_json(fit, tables) if options.json else as_text(fit, tables)


def _fit_command(options: Namespace) -> tuple[Fit | Regression | None, Tables]:
    check_fit_options(options)
    with working("Reading and fitting"):
        fit = fit_as_asked(options)
    if options.save:
        fit.save(options.save)

    tables = _tables("risk", fit, options)
    if isinstance(fit, Fit) and fit.data is not None:
        empirical = risk.table(fit.data, options.levels).add_prefix("empirical_")
        tables["risk"] = pd.concat([tables["risk"], empirical], axis=1)

    draws: Draws | RegressionDraws | None = None
    if options.bootstrap:
        warn_if_few(options.bootstrap)
        draws = _bootstrap(fit, options.bootstrap, options)
        tables |= _tables("bootstrap", draws, options)
    if options.bayes:
        draws = _sample_posterior(fit, options)
        tables |= _tables("posterior", draws, options)
    if options.plot:
        # A regression's draws are not plotted.
        _save_plot(fit, draws if isinstance(draws, Draws) else None, options.plot)
    return fit, tables


def _risk_command(options: Namespace) -> tuple[Fit | Regression | None, Tables]:
    """The fit is None for a posterior that was saved without one."""
    saved = load(options.file)
    if isinstance(saved, Fit | Draws):
        if options.at:
            raise ValueError("--at is for a regression, and this is not one.")
        fit: Fit | Regression | None = saved if isinstance(saved, Fit) else saved.fit
    else:
        fit = _regression_behind(saved)
        row_to_price(fit, options.at or [])  # here --at is required, and this refuses its absence
    name = "risk"
    if saved is not fit:
        name = "bootstrap" if isinstance(saved, Replicates) else "posterior"
    return fit, _tables(name, saved, options)


def _report_command(options: Namespace, command_line: str) -> str:
    from erlmix_dist._report.page import Output, write_report
    from erlmix_dist._report.regression_page import rows_to_price
    from erlmix_dist._report.request import Request
    from erlmix_dist._report.subject import Subject
    from erlmix_dist.treaty import Layer

    check_report_options(options)
    request = Request.of(
        levels=options.levels,
        limits=options.factor_limits,
        layers=[Layer(**terms) for terms in options.layer],
        count=_yearly_count(options),
        years=options.years,
        exposure=options.exposure,
        next_exposure=options.next_exposure,
        is_dated=options.date is not None,
    )
    output = Output.of(options.output, options.tables, options.title, options.unit, command_line)
    rows = split_into_rows(options.at or [])
    fit: Fit | Regression
    if options.formula is None:
        with working("Reading and fitting"):
            fit = fit_automatically(options)
        at = None
    else:
        request = request.for_regression(has_rows=bool(rows))
        with working("Reading and fitting"):
            fit = fit_regression(options, rows)
        at = pd.DataFrame([row_to_price(fit, row) for row in rows]) if rows else None
    if options.save:
        fit.save(options.save)
    # Any refusal should come before the draws are made.
    if isinstance(fit, Fit):
        request = request.for_subject(Subject(fit, draws=None))
    else:
        rows_to_price(fit, at)

    draws: DrawSet | int = REPORT_REPLICATES if options.bootstrap is None else options.bootstrap
    if options.bayes:
        draws = _sample_posterior(fit, options)
    elif options.save_bootstrap:
        draws = _bootstrap(fit, options.bootstrap or REPORT_REPLICATES, options)
    write_report(fit, request, output, at=at, draws=draws, rng=options.seed, n_jobs=options.jobs)
    return f"{fit.summary()}\n\nThe report is in {options.output}"


def _yearly_count(options: Namespace) -> SciPyDistribution | float | None:
    """A Poisson mean, or a negative binomial if the variance is larger, or None if not given."""
    mean = options.count
    variance = options.count_variance
    if variance is None or variance == mean:
        return mean
    if mean is None or not 0 < mean < variance < math.inf:
        raise ValueError("--count-variance goes with a positive --count, and cannot be below it.")
    return stats.nbinom(mean**2 / (variance - mean), mean / variance)


def _tables(
    name: str, model: Fit | Draws | Regression | RegressionDraws, options: Namespace
) -> Tables:
    """The prices, under this name. A regression has them only for the row that --at gives."""
    if isinstance(model, Fit | Draws):
        return {name: risk.table(model, options.levels)}
    regression = _regression_behind(model)
    tables = {}
    if model is not regression:
        tables[f"{name}_coefficients"] = model.table(_INTERVAL)
    if options.at:
        prediction = model.predict(row_to_price(regression, options.at))
        prices = risk.table(prediction, options.levels)
        if prices.index.nlevels > 1:
            prices = prices.droplevel(0)  # the label of the only row
        tables[name] = prices
    return tables


def _regression_behind(model: Regression | RegressionDraws) -> Regression:
    from erlmix_dist._regression.result import RegressionDraws

    return model.regression if isinstance(model, RegressionDraws) else model


@overload
def _bootstrap(fit: Fit, replicates: int, options: Namespace) -> em.Bootstrap: ...
@overload
def _bootstrap(fit: Regression, replicates: int, options: Namespace) -> RegressionBootstrap: ...
def _bootstrap(
    fit: Fit | Regression, replicates: int, options: Namespace
) -> em.Bootstrap | RegressionBootstrap:
    """It is also saved, if the options ask for that."""
    draws = em.bootstrap(fit, replicates, rng=options.seed, n_jobs=options.jobs)
    if options.save_bootstrap:
        draws.save(options.save_bootstrap)
    return draws


@overload
def _sample_posterior(fit: Fit, options: Namespace) -> Posterior: ...
@overload
def _sample_posterior(fit: Regression, options: Namespace) -> RegressionPosterior: ...
def _sample_posterior(fit: Fit | Regression, options: Namespace) -> Posterior | RegressionPosterior:
    """It is also saved, if the options ask for that."""
    from erlmix_dist import bayes

    with redirect_stdout(sys.stderr):  # PyMC draws its progress bar on standard output
        posterior = bayes.sample(fit, random_seed=options.seed, progressbar=sys.stderr.isatty())
    if options.save_posterior:
        posterior.save(options.save_posterior)
    return posterior


def _save_plot(fit: Fit | Regression, draws: Draws | None, path: str) -> None:
    import matplotlib

    matplotlib.use("agg")  # which needs no display
    from erlmix_dist import plots

    with replacing(path) as temporary:
        axes = plots.overview(fit, draws)
        axes[0, 0].figure.savefig(temporary, dpi=_PLOT_DPI)
