"""`report`: which sections the page has, and the ones that are only words."""

import hashlib
import os
import platform
import re
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from erlmix_dist import em
from erlmix_dist._data.observations import COLUMNS, Observations, describe, reading_of
from erlmix_dist._distributions.base import model_of
from erlmix_dist._model.interfaces import inner_model
from erlmix_dist._report import prices
from erlmix_dist._results.draws import Draws, warnings_of
from erlmix_dist._results.fit import Fit, describe_data, provenance
from erlmix_dist._results.summary import describe_model
from erlmix_dist._results.views import parameter_blocks
from erlmix_dist._support import checks, html
from erlmix_dist._support.html import Block, Bullets, Facts, Paragraph
from erlmix_dist._support.types import SciPyDistribution, Seed
from erlmix_dist._support.version import __version__
from erlmix_dist._support.warnings import overheard, warn_if_few
from erlmix_dist._support.writing import replacing, writable_target
from erlmix_dist._totals.layers import Layer

_POINTER = re.compile(r" \(see \.[\w.]+\)")  # to an attribute, which a reader does not have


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
        In place of `count`: the years that the data cover, for `treaty.yearly_rate`.
    title : str, optional
    rng, n_jobs
        As for `em.bootstrap`.

    Examples
    --------
    >>> import tempfile
    >>> fit = em.fit_auto(np.random.default_rng(0).lognormal(8, 1, 500))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     page = report(fit, f"{folder}/report.html", draws=0, layers=Layer(1e4, 2e4), years=5)
    ...     print("20,000 xs 10,000" in page.read_text())
    True
    """
    request = prices.Request.of(levels, limits, layers, count, years)
    return write_report(fit, path, request, draws, title, rng, n_jobs)


def write_report(
    fit: Fit,
    path: str | os.PathLike[str],
    request: prices.Request,
    draws: Draws | int | None,
    title: str | None,
    rng: Seed,
    n_jobs: int | None,
    command: str = "",
) -> Path:
    """`report`, with the command line that asked for it, if one did."""
    from erlmix_dist._report import evidence  # which loads Matplotlib

    if not isinstance(fit, Fit):
        raise TypeError(f"report needs a Fit, as em.fit_auto returns, not {type(fit).__name__}.")
    target, reading = writable_target(path), fit.data and reading_of(fit.data)
    if reading and os.path.isfile(reading.source) and target == Path(reading.source).resolve():
        raise ValueError("The report would overwrite the claims file.")
    request = request.settled(fit)
    with overheard() as heard:
        drawn = _draws_of(fit, draws, rng, n_jobs)
        priced, judged = prices.sections(fit, drawn, request), evidence.sections(fit, drawn)
    said = [
        *(reading.warnings if reading else ()),
        *provenance(fit).warnings,
        *(warnings_of(draws) if isinstance(draws, Draws) else ()),
        *heard,
    ]
    options = request.options() | {"draws": _describe_draws(drawn)}
    options |= {"rng": rng} if drawn is not None and drawn is not draws else {}
    sections: dict[str, list[Block]] = {
        "Warnings": [Bullets(list(dict.fromkeys(said)), True) if said else Paragraph("None.")],
        "What was read": _what_was_read(fit),
        "The model": _model(fit),
        **priced,
        **judged,
        "To repeat this": _to_repeat(fit, options, command),
    }
    named = f": {Path(reading.source).name}" if reading and reading.sha256 else ""
    text = html.page(f"Loss report{named}" if title is None else str(title), sections)
    with replacing(target) as temporary:
        temporary.write_text(text, encoding="utf-8")
    return target


def _draws_of(fit: Fit, draws: Draws | int | None, rng: Seed, n_jobs: int | None) -> Draws | None:
    if isinstance(draws, Draws):
        own = getattr(draws, "fit", None)
        if own is None or (own.method, own.n, own.loglik) != (fit.method, fit.n, fit.loglik):
            raise ValueError("These draws are not a bootstrap or a posterior of this fit.")
        if (inner_model(draws).lower != fit.dist.lower).any() or (
            inner_model(draws).upper != fit.dist.upper
        ).any():
            raise ValueError("These draws were truncated afterwards: use the original posterior.")
    elif draws is not None and checks.whole("draws", draws, least=0) and fit.data is not None:
        draws = em.bootstrap(fit, draws, rng=rng, n_jobs=n_jobs)
    else:
        return None
    warn_if_few(len(inner_model(draws)))
    return draws


def _describe_draws(draws: Draws | None) -> str:
    return "none" if draws is None else repr(draws).strip("<>")


def _what_was_read(fit: Fit) -> list[Block]:
    if (data := fit.data) is None:
        held = "This fit was saved without its data, so nothing here is checked against them."
        return [Facts({"Losses": describe_data(fit)}), Paragraph(held)]
    facts, notes = {"Losses": describe(data)}, list(data.notes)
    if reading := reading_of(data):
        facts = {"Source": reading.source, "Column": reading.options["column"]} | facts
        notes += [
            f"{count:,} {kind} {reading.unit}{' was' if count == 1 else 's were'} passed over."
            for kind, count in reading.passed_over.items()
            if count
        ]
        notes = notes or ["No row was left out."]
    return [Facts(facts), Bullets(notes)]


def _model(fit: Fit) -> list[Block]:
    dist, model = fit.dist, model_of(fit.dist)
    curves = (
        "one Erlang (gamma) curve"
        if fit.order == 1
        else f"a blend of {fit.order} Erlang (gamma) curves"
    )
    if model.tail is None:
        words = f"Losses follow {curves}, whose tail is light."
    elif model.lower[0] >= model.cut[0]:
        words = "Losses follow one generalised Pareto distribution (GPD)."
    else:
        share = np.exp(model.logsf(dist.threshold)).item()
        words = (
            f"Losses up to {html.figure(dist.threshold)} follow {curves}. The {share:.1%} of all "
            "that are larger follow a generalised Pareto distribution (GPD)."
        )
    if model.tail is not None:
        words += f" Its shape xi is {dist.xi:.2f}: the higher that is, the heavier the tail."
    if dist.atoms:
        held = f"Exact amounts (point masses) take {sum(dist.atoms.values()):.1%} of all losses."
        words = f"{held} Other l{words[1:]}"
    if dist.lower > 0 or dist.upper < np.inf:
        top = f" and {dist.upper:,.10g} or less" * bool(dist.upper < np.inf)
        words += f" Every figure here is for a loss that is {dist.lower:,.10g} or more{top}."
    read = () if fit.data is None else fit.data.notes
    return [
        Paragraph(words),
        Bullets([_POINTER.sub("", note) for note in provenance(fit).notes if note not in read]),
        html.Heading(describe_model(fit)),
        *parameter_blocks(fit),
    ]


def _checksum(data: Observations) -> str:
    digest = hashlib.sha256()
    for name in COLUMNS:
        digest.update(np.ascontiguousarray(getattr(data, name), "<f8").data)
    return digest.hexdigest()


def _listed(options: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in options.items())


def _to_repeat(fit: Fit, options: Mapping[str, Any], command: str) -> list[Block]:
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba"))
    python = f"Python {platform.python_version()}"
    facts = {"Version": f"erlmix-dist {__version__}, on {python} with {libraries}"}
    if fit.data is not None:
        if (reading := reading_of(fit.data)) and reading.sha256:
            facts["SHA-256 of the input"] = reading.sha256
        facts["SHA-256 of the rows"] = _checksum(fit.data)
        facts |= {"Reading": _listed(reading.options)} if reading else {}
    facts[f"em.{fit.method}"] = _listed(provenance(fit).settings)
    facts["Report"] = _listed(options)
    return [*[Paragraph(command, code=True)] * bool(command), Facts(facts)]
