"""Reading the claims file, and fitting the model that the options ask for."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from erlmix_dist import em
from erlmix_dist._data.observations import Observations, reading_of
from erlmix_dist._files.faults import BadLines
from erlmix_dist._results.fit import Fit
from erlmix_dist._support.checks import RowError
from erlmix_dist.cli._at import Pairs, check_names

if TYPE_CHECKING:
    from erlmix_dist._regression.fitting import SpreadOption
    from erlmix_dist._regression.result import Regression

_SPREAD: dict[str, SpreadOption] = {"auto": "auto", "yes": True, "no": False}


def fit_as_asked(options: Namespace) -> Fit | Regression:
    """The regression, automatic fit, splice or mixture that the options of `erlmix fit` choose."""
    if options.formula is not None:
        return fit_regression(options, [options.at] if options.at else [])
    if options.auto:
        return fit_automatically(options)
    data = _read(options)
    scales = options.scales or "common"
    masses = "auto" if options.point_masses == ["auto"] else options.point_masses
    if not options.splice:
        return em.fit(data, scales=scales, point_masses=masses)
    threshold = "auto" if options.threshold is None else options.threshold
    return em.fit_splice(data, threshold=threshold, scales=scales, point_masses=masses)


def fit_automatically(options: Namespace) -> Fit:
    """`em.fit_auto` of the claims file."""
    return em.fit_auto(_read(options), xi_penalty=options.xi_penalty)


def fit_regression(options: Namespace, rows: Sequence[Pairs]) -> Regression:
    """Of the claims file. The names in the `rows` to price are checked first."""
    from erlmix_dist._regression.credibility import with_factors
    from erlmix_dist._regression.design import columns_used

    columns = columns_used(with_factors(options.formula, options.credibility), options.offset)
    for row in rows:
        check_names(row, columns)
    data = _read(options, covariates=columns)
    covariates = data.covariates if columns else pd.DataFrame(index=range(len(data)))
    try:
        return em.fit_regression(
            data,
            covariates,
            options.formula,
            offset=options.offset,
            spread=_SPREAD[options.spread],
            credibility=options.credibility,
            xi_penalty=options.xi_penalty,
        )
    except RowError as error:
        reading = reading_of(data)
        assert reading is not None  # the data came from read_claims
        fault = BadLines.of(error, reading.unit, reading.lines)
        raise ValueError(f"{reading.source}: {fault}") from None


def _read(options: Namespace, covariates: Sequence[str] = ()) -> Observations:
    """Each option that shares its name with a keyword of `read_claims` is passed on."""
    from erlmix_dist._files.claims import read_claims

    keywords = read_claims.__kwdefaults__ or {}
    arguments = {name: value for name, value in vars(options).items() if name in keywords}
    if options.where:
        values_by_column: dict[str, list[str]] = {}
        for column, value in options.where:
            values_by_column.setdefault(column, []).append(value)
        arguments["where"] = values_by_column
    return read_claims(options.file, options.column, covariates=covariates, **arguments)
