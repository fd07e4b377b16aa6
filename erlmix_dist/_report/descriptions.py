"""The report's sections that are mostly words: the data, the model, and how to repeat them."""

import hashlib
import platform
import re
from collections.abc import Mapping
from importlib.metadata import version

import numpy as np

from erlmix_dist._data.observations import COLUMNS, Observations, describe, reading_of
from erlmix_dist._data.reading import Reading
from erlmix_dist._distributions.base import model_of
from erlmix_dist._results.fit import Fit, describe_data, provenance
from erlmix_dist._results.summary import describe_model
from erlmix_dist._results.views import parameter_blocks
from erlmix_dist._support.html import Block, Bullets, Facts, Heading, Paragraph, figure
from erlmix_dist._support.version import __version__

# Such as " (see .profile)". The reader of a page has no object to look that up on.
_POINTER_TO_ATTRIBUTE = re.compile(r" \(see \.[\w.]+\)")


def what_was_read(fit: Fit) -> list[Block]:
    """Where the losses came from, what they are like, and which rows were left out."""
    if fit.data is None:
        return [
            Facts({"Losses": describe_data(fit)}),
            Paragraph(
                "This fit was saved without its data, so nothing here is checked against them."
            ),
        ]
    reading = reading_of(fit.data)
    if reading is None:
        return [Facts({"Losses": describe(fit.data)}), Bullets(list(fit.data.notes))]
    facts = {
        "Source": reading.source,
        "Column": reading.options["column"],
        "Losses": describe(fit.data),
    }
    notes = [*fit.data.notes, *_notes_on_rows_passed_over(reading)]
    return [Facts(facts), Bullets(notes or ["No row was left out."])]


def _notes_on_rows_passed_over(reading: Reading) -> list[str]:
    notes = []
    for kind, count in {"blank": reading.blank_lines}.items():
        if count == 1:
            notes.append(f"1 {kind} {reading.unit} was passed over.")
        elif count > 1:
            notes.append(f"{count:,} {kind} {reading.unit}s were passed over.")
    return notes


def the_model(fit: Fit) -> list[Block]:
    """The model in words, what the fitter chose and why, and the parameters."""
    already_shown = () if fit.data is None else fit.data.notes
    fitter_notes = [
        _POINTER_TO_ATTRIBUTE.sub("", note)
        for note in provenance(fit).notes
        if note not in already_shown
    ]
    return [
        Paragraph(_model_in_words(fit)),
        Bullets(fitter_notes),
        Heading(describe_model(fit)),
        *parameter_blocks(fit),
    ]


def _model_in_words(fit: Fit) -> str:
    """A sentence for each part that the model has: point masses, curves, tail and truncation."""
    dist = fit.dist
    sentences = []
    subject = "Losses"
    if dist.atoms:
        mass_share = sum(dist.atoms.values())
        sentences.append(f"Exact amounts (point masses) take {mass_share:.1%} of all losses.")
        subject = "Other losses"

    sentences.append(_curves_in_words(fit, subject))
    if model_of(dist).tail is not None:
        sentences.append(
            f"Its shape xi is {dist.xi:.2f}: the higher that is, the heavier the tail."
        )

    if dist.lower > 0 or dist.upper < np.inf:
        window = f"{dist.lower:,.10g} or more"
        if dist.upper < np.inf:
            window += f" and {dist.upper:,.10g} or less"
        sentences.append(f"Every figure here is for a loss that is {window}.")
    return " ".join(sentences)


def _curves_in_words(fit: Fit, subject: str) -> str:
    """Which curves the losses follow. `subject` is what the sentence calls those losses."""
    model = model_of(fit.dist)
    if fit.order == 1:
        body = "one Erlang (gamma) curve"
    else:
        body = f"a blend of {fit.order} Erlang (gamma) curves"
    if model.tail is None:
        return f"{subject} follow {body}, whose tail is light."
    is_all_tail = model.lower[0] >= model.cut[0]
    if is_all_tail:
        return f"{subject} follow one generalised Pareto distribution (GPD)."
    threshold = fit.dist.threshold
    tail_share = np.exp(model.logsf(threshold)).item()
    return (
        f"{subject} up to {figure(threshold)} follow {body}. The {tail_share:.1%} of all "
        "that are larger follow a generalised Pareto distribution (GPD)."
    )


def how_to_repeat(fit: Fit, report_options: Mapping[str, object], command: str) -> list[Block]:
    """The command line if there was one, the versions, the checksums, and each step's options."""
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba"))
    python = f"Python {platform.python_version()}"
    facts = {"Version": f"erlmix-dist {__version__}, on {python} with {libraries}"}
    if fit.data is not None:
        facts |= _facts_about_input(fit.data)
    facts[f"em.{fit.method}"] = _as_keywords(provenance(fit).settings)
    facts["Report"] = _as_keywords(report_options)
    if command:
        return [Paragraph(command, code=True), Facts(facts)]
    return [Facts(facts)]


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
