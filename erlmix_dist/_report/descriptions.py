"""The report's sections that are mostly words: the data, the model, and how to repeat them."""

import hashlib
import platform
import re
from collections.abc import Mapping
from importlib.metadata import version

import numpy as np
import pandas as pd

from erlmix_dist._data.observations import COLUMNS, Observations, describe, reading_of
from erlmix_dist._distributions.base import model_of
from erlmix_dist._regression.result import Regression, predictor_of
from erlmix_dist._report.cautions import DOUBTS, in_plain_words
from erlmix_dist._report.tables import percent, rounded, table
from erlmix_dist._results.fit import Fit, describe_data, provenance
from erlmix_dist._results.summary import has_body
from erlmix_dist._results.views import criteria_of
from erlmix_dist._support.html import Block, Bullets, Facts, Paragraph
from erlmix_dist._support.version import __version__

# The fitter's note on its threshold counts the tail in its own way. The page gives one size.
_ON_THRESHOLD = re.compile("A GPD describes the largest losses")
_MASSES_NAMED = 3


def what_was_read(fit: Fit | Regression) -> list[Block]:
    """Where the losses came from, what they are like, and which rows were left out."""
    if fit.data is None:
        described = describe_data(fit) if isinstance(fit, Fit) else f"{fit.n:,} losses"
        return [Facts({"Losses": described})]
    reading = reading_of(fit.data)
    if reading is None:
        return [Facts({"Losses": describe(fit.data)}), Bullets(list(fit.data.notes))]
    facts = {
        "Source": reading.source,
        "Column": reading.options["column"],
        "Losses": describe(fit.data),
    }
    notes = list(fit.data.notes)
    if reading.blank_lines == 1:
        notes.append(f"1 blank {reading.unit} was passed over.")
    elif reading.blank_lines:
        notes.append(f"{reading.blank_lines:,} blank {reading.unit}s were passed over.")
    return [Facts(facts), Bullets(notes or ["No row was left out."])]


def the_model(fit: Fit) -> list[Block]:
    """The model in words, what the fitter chose and why, and the parameters."""
    already_shown = () if fit.data is None else fit.data.notes

    def is_among_doubts(note: str) -> bool:
        return fit.data is not None and bool(DOUBTS.search(note))

    notes = [
        in_plain_words(note)
        for note in provenance(fit).notes
        if note not in already_shown and not (_ON_THRESHOLD.match(note) or is_among_doubts(note))
    ]
    facts = on_masses(fit.dist.atoms) | criteria_of(fit)
    blocks: list[Block] = [Paragraph(_model_in_words(fit)), Bullets(notes), Facts(facts)]
    if has_body(model_of(fit.dist)):
        blocks.append(table("body", _components(fit), shares=["share of the body"]))
    return blocks


def on_masses(atoms: Mapping[float, float]) -> dict[str, str]:
    """A fact that sums up any point masses."""
    if not atoms:
        return {}
    commonest = sorted(atoms, key=atoms.__getitem__, reverse=True)[:_MASSES_NAMED]
    words = ", ".join(f"{percent(atoms[amount], 2)} at {rounded(amount)}" for amount in commonest)
    if len(atoms) > len(commonest):
        total = percent(sum(atoms.values()))
        words = f"{len(atoms)} amounts hold {total} of the claims. The commonest: {words}"
    return {"Exact amounts": words}


def _components(fit: Fit) -> pd.DataFrame:
    dist = fit.dist
    columns = {
        "stages": dist.stages,
        "scale": np.broadcast_to(dist.theta, dist.order),
        "mean": dist.stages * dist.theta,
        "share of the body": dist.truncated_weights,
    }
    return pd.DataFrame(columns, pd.RangeIndex(1, dist.order + 1, name="curve"))


def _model_in_words(fit: Fit) -> str:
    """A sentence for each part that the model has: point masses, body and tail."""
    dist = fit.dist
    model = model_of(dist)
    subject = "Apart from some exact amounts (point masses), claims" if dist.atoms else "Claims"
    if fit.order == 1:
        body = "one Erlang (gamma) curve"
    else:
        body = f"a blend of {fit.order} Erlang (gamma) curves"
    if model.tail is None:
        return f"{subject} follow {body}, whose tail is light."
    on_shape = (
        f"Its scale is {rounded(dist.sigma)}, and its shape xi is {dist.xi:.2f}: the higher that "
        "is, the heavier the tail."
    )
    if not has_body(model):
        return f"{subject} follow one generalised Pareto distribution (GPD). {on_shape}"
    tail_share = percent(np.exp(model.logsf(dist.threshold)).item())
    return (
        f"{subject} up to {rounded(dist.threshold)} follow {body}. Of all claims, {tail_share} are "
        f"larger. Those follow a generalised Pareto distribution (GPD). {on_shape}"
    )


def how_to_repeat(
    fit: Fit | Regression | None, report_options: Mapping[str, object], command: str
) -> list[Block]:
    """The command line if there was one, the versions, the checksums, and each step's options."""
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba"))
    python = f"Python {platform.python_version()}"
    facts = {"Version": f"erlmix-dist {__version__}, on {python} with {libraries}"}
    if fit is not None:
        if fit.data is not None:
            facts |= _facts_about_input(fit.data)
        facts[f"em.{fit.method}"] = _as_keywords(_fitting_options(fit))
    facts["Report"] = _as_keywords(report_options)
    if command:
        return [Paragraph(command, code=True), Facts(facts)]
    return [Facts(facts)]


def _fitting_options(fit: Fit | Regression) -> Mapping[str, object]:
    """An automatic fit works most of its settings out from the data, so those are left out."""
    if isinstance(fit, Fit):
        origin = provenance(fit)
        if not origin.procedure.is_automatic:
            return origin.settings
        return {"xi_penalty": origin.settings.get("xi_penalty", True)}
    predictor = predictor_of(fit)
    settings = predictor.origin.settings
    options: dict[str, object] = {"formula": fit.formula, "offset": predictor.design.offset or None}
    options["credibility"] = [factor.column for factor in predictor.design.pooled]
    return options | {name: settings[name] for name in ("spread", "xi_penalty") if name in settings}


def _facts_about_input(data: Observations) -> dict[str, str]:
    reading = reading_of(data)
    facts = {}
    if reading is not None and reading.sha256:
        facts["SHA-256 of the input"] = reading.sha256
    facts["SHA-256 of the rows"] = _checksum(data)
    if reading is not None:
        facts["Reading"] = _as_keywords(reading.options)
    return facts


def _checksum(data: Observations) -> str:
    """Of the rows as little-endian float64, so that every machine gets the same one."""
    digest = hashlib.sha256()
    for name in COLUMNS:
        digest.update(np.ascontiguousarray(getattr(data, name), "<f8").data)
    return digest.hexdigest()


def _as_keywords(options: Mapping[str, object]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in options.items())
