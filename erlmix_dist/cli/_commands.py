"""What `erlmix report`, `erlmix fit` and `erlmix risk` do."""

import math
import shlex
import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import pandas as pd
from scipy import stats

from erlmix_dist import em, risk
from erlmix_dist._data.observations import Observations, reading_of
from erlmix_dist._data.reading import by_line
from erlmix_dist._files.loading import load
from erlmix_dist._support.checks import RowError
from erlmix_dist._support.dates import years_in_text
from erlmix_dist._support.progress import working
from erlmix_dist._support.warnings import warn_if_few
from erlmix_dist._support.writing import replacing, writable_target
from erlmix_dist.cli._parser import REPLICATES
from erlmix_dist.cli._printing import Tables, as_json, as_text

_PLOT_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def run(options: Namespace, arguments: Sequence[str]) -> str:
    """The text for standard output."""
    if options.command == "compile":
        from erlmix_dist.cli._warming import warm

        return warm(options.bayes)
    if options.command == "report":
        return _report(options, shlex.join(["erlmix", *arguments]))
    fit, tables = _fit(options) if options.command == "fit" else _risk(options)
    return as_json(fit, tables) if options.json else as_text(fit, tables)


def _check_outputs(options: Namespace, own: str | None) -> None:
    """Refuse now what would otherwise fail after the work is done."""
    if options.save_posterior and not options.bayes:
        raise ValueError("--save-posterior goes with --bayes.")
    if options.jobs == 0:
        raise ValueError("--jobs cannot be 0.")
    paths = (options.save, options.save_posterior, own)
    targets = [writable_target(path) for path in paths if path is not None]
    if len({*targets, Path(options.file).expanduser().resolve()}) <= len(targets):
        raise ValueError("An output would overwrite the claims file or another output.")


def _check_model(options: Namespace) -> None:
    regression = options.formula is not None
    by_hand = options.splice or options.scales or options.point_masses
    masses = options.point_masses or []
    for wrong, message in (
        (options.threshold is not None and not options.splice, "--threshold goes with --splice."),
        (
            by_hand and (options.auto or regression),
            "--auto and --formula choose the tail, the scales and the point masses themselves.",
        ),
        (
            options.xi_penalty is not True and not (options.auto or regression),
            "--xi-penalty and --no-xi-penalty go with --auto or --formula.",
        ),
        ((options.offset or options.at) and not regression, "--offset and --at go with --formula."),
        (options.spread != "auto" and not regression, "--spread goes with --formula."),
        (
            masses != ["auto"] and any(isinstance(at, str) for at in masses),
            "--point-masses takes amounts, or auto.",
        ),
        (options.bootstrap == 0, "--bootstrap cannot be 0."),
        (
            options.plot and Path(options.plot).suffix.lower() not in _PLOT_FORMATS,
            f"--plot must end in one of {', '.join(_PLOT_FORMATS)}.",
        ),
    ):
        if wrong:
            raise ValueError(message)


def _read(options: Namespace, covariates: Sequence[str] = ()) -> Observations:
    from erlmix_dist._files.claims import read_claims

    given = {k: v for k, v in vars(options).items() if k in (read_claims.__kwdefaults__ or {})}
    given["where"] = options.where and {
        name: [value for own, value in options.where if own == name] for name, _ in options.where
    }
    return read_claims(options.file, options.column, covariates=covariates, **given)


def _fitted(options: Namespace) -> Any:
    if options.formula is not None:
        return _regression(options)
    if options.auto:
        return em.fit_auto(_read(options), xi_penalty=options.xi_penalty)
    masses = "auto" if options.point_masses == ["auto"] else options.point_masses
    form: dict[str, Any] = {"scales": options.scales or "common", "point_masses": masses}
    if not options.splice:
        return em.fit(_read(options), **form)
    threshold = "auto" if options.threshold is None else options.threshold
    return em.fit_splice(_read(options), threshold=threshold, **form)


def _regression(options: Namespace) -> Any:
    from erlmix_dist._regression.design import columns_used

    names = columns_used(options.formula, options.offset)
    if options.at:
        _check_row(options.at, names)
    data = _read(options, names)
    covariates = data.covariates if names else pd.DataFrame(index=range(len(data)))
    try:
        return em.fit_regression(
            data,
            covariates,
            options.formula,
            offset=options.offset,
            spread="auto" if options.spread == "auto" else options.spread == "yes",
            xi_penalty=options.xi_penalty,
        )
    except RowError as error:
        reading: Any = reading_of(data)
        raise by_line(error, reading.source, reading.unit, reading.lines) from None


def _check_row(at: Sequence[tuple[str, str]], names: Sequence[str]) -> None:
    if sorted(name for name, _ in at) != sorted(set(names)):
        wanted = " ".join(f"--at {shlex.quote(name)}=VALUE" for name in dict.fromkeys(names))
        raise ValueError(
            f"A regression prices one row, given by each column as its formula spells it: {wanted}"
        )


def _row(regression: Any, at: Sequence[tuple[str, str]]) -> dict[str, Any]:
    """The covariates that --at gives, each of the kind that the regression was fitted on."""
    from erlmix_dist._regression.result import predictor_of

    design, row = predictor_of(regression).design, dict[str, Any]()
    _check_row(at, design.columns())
    for name, text in at:
        if name in design.text_columns:
            row[name] = next((x for x in design.text_columns[name] if str(x) == text), text)
            continue
        if not math.isnan(years := years_in_text(text)):
            row[name] = years
            continue
        try:
            row[name] = float({"true": "1", "false": "0"}.get(text.lower(), text))
        except ValueError:
            raise ValueError(f"--at {name} must be a number or a date, not {text!r}.") from None
    return row


def _tables(name: str, source: Any, fit: Any, options: Namespace) -> Tables:
    """The prices from a fit or its draws. A regression has them only for a row."""
    if not hasattr(source, "predict"):
        return {name: risk.table(source, options.levels)}
    tables = {} if source is fit else {f"{name}_coefficients": source.table(0.9)}
    if options.at:
        table = risk.table(source.predict(_row(fit, options.at)), options.levels)
        tables[name] = table.droplevel(0) if table.index.nlevels > 1 else table
    return tables


def _fit(options: Namespace) -> tuple[Any, Tables]:
    _check_model(options)
    _check_outputs(options, options.plot)
    with working("Reading and fitting"):
        fit = _fitted(options)
    if options.save:
        fit.save(options.save)
    tables, draws = _tables("risk", fit, fit, options), None
    if options.formula is None:
        empirical = risk.table(fit.data, options.levels).add_prefix("empirical_")
        tables["risk"] = pd.concat([tables["risk"], empirical], axis=1)
    if options.bootstrap:
        warn_if_few(options.bootstrap)
        draws = em.bootstrap(fit, options.bootstrap, rng=options.seed, n_jobs=options.jobs)
        tables |= _tables("bootstrap", draws, fit, options)
    if options.bayes:
        draws = _posterior(fit, options)
        tables |= _tables("posterior", draws, fit, options)
    if options.plot:
        _plot(fit, draws if options.formula is None else None, options.plot)
    return fit, tables


def _posterior(fit: Any, options: Namespace) -> Any:
    from erlmix_dist import bayes

    with redirect_stdout(sys.stderr):  # PyMC draws its progress bar on standard output
        posterior = bayes.sample(fit, random_seed=options.seed, progressbar=sys.stderr.isatty())
    if options.save_posterior:
        posterior.save(options.save_posterior)
    return posterior


def _plot(fit: Any, draws: Any, path: str) -> None:
    import matplotlib

    matplotlib.use("agg")
    from erlmix_dist import plots

    with replacing(path) as temporary:
        plots.overview(fit, draws)[0, 0].figure.savefig(temporary, dpi=110)


def _risk(options: Namespace) -> tuple[Any, Tables]:
    saved: Any = load(options.file)
    fit = getattr(saved, "regression", getattr(saved, "fit", saved))
    if hasattr(saved, "predict"):
        _row(fit, options.at or [])
    elif options.at:
        raise ValueError("--at is for a regression, and this is not one.")
    return fit, _tables("risk" if saved is fit else "posterior", saved, fit, options)


def _count(options: Namespace) -> Any:
    mean, variance = options.count, options.count_variance
    if variance is None or variance == mean:
        return mean
    if mean is None or not 0 < mean < variance < math.inf:
        raise ValueError("--count-variance goes with a positive --count, and cannot be below it.")
    return stats.nbinom(mean**2 / (variance - mean), mean / variance)


def _report(options: Namespace, command: str) -> str:
    from erlmix_dist._report.page import write_report
    from erlmix_dist._report.prices import Request
    from erlmix_dist.treaty import Layer

    _check_outputs(options, options.output)
    if options.bayes and options.bootstrap is not None:
        raise ValueError("A report takes its intervals from --bayes or --bootstrap, not both.")
    layers = [Layer(**terms) for terms in options.layer]
    request = Request.of(
        options.levels, options.factor_limits, layers, _count(options), options.years
    )
    with working("Reading and fitting"):
        fit = em.fit_auto(_read(options), xi_penalty=options.xi_penalty)
    if options.save:
        fit.save(options.save)
    draws = REPLICATES if options.bootstrap is None else options.bootstrap
    if options.bayes:
        request = request.settled(fit)  # so that it is refused before the sampling
        draws = _posterior(fit, options)
    settings = (options.title, options.seed, options.jobs, command)
    write_report(fit, options.output, request, draws, *settings)
    return f"{fit.summary()}\n\nThe report is in {options.output}"
