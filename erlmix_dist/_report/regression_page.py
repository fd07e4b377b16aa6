"""The page of a regression: prices for some rows, the relativities, and actual against expected."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from erlmix_dist import diagnostics, plots, risk, treaty
from erlmix_dist._data.observations import Observations, recounted
from erlmix_dist._distributions.erlang import ErlangFamily
from erlmix_dist._regression.experience import usual_cap
from erlmix_dist._regression.frames import frame_of
from erlmix_dist._regression.prediction import Prediction
from erlmix_dist._regression.result import (
    Covariates,
    Regression,
    RegressionDraws,
    odds_of,
    predictor_of,
    rows_of,
)
from erlmix_dist._regression.summary import unpooled_terms
from erlmix_dist._report import descriptions
from erlmix_dist._report.answer import (
    describe_claims,
    describe_unit,
    on_infinite_means,
    on_likely_limits,
)
from erlmix_dist._report.cautions import Cautions, Place, in_plain_words
from erlmix_dist._report.fit_page import FIRST_PAGE
from erlmix_dist._report.one_claim import INTERVAL, layers_beside_data, on_adjustment
from erlmix_dist._report.pictures import picture
from erlmix_dist._report.request import Request
from erlmix_dist._report.tables import headed, rounded, table
from erlmix_dist._report.trust import claims_above
from erlmix_dist._results.draws import estimate_of
from erlmix_dist._results.views import criteria_of
from erlmix_dist._support.html import (
    Block,
    Bullets,
    Facts,
    Heading,
    Paragraph,
    Pictures,
    Sections,
    Table,
)
from erlmix_dist._support.warnings import silence

MAX_ROWS = 50
_LEVEL_TERM = re.compile(r"(?:C\(`?([^,()`]+)`?(?:, [^][]*)?\)|([^:()]+))\[(?:T\.)?(.*?)(?:\.0)?\]")
_ENDS = {"lower": "relativity_lower", "upper": "relativity_upper"}


def rows_to_price(regression: Regression, at: Covariates | None) -> pd.DataFrame | None:
    """The user's rows, which are refused now if the regression cannot price them."""
    if at is None:
        return None
    rows = frame_of(at, predictor_of(regression).design.columns()).reset_index(drop=True)
    if len(rows) > MAX_ROWS:
        raise ValueError(f"A report prices up to {MAX_ROWS} rows, not {len(rows):,}. Use predict.")
    with silence():
        regression.predict(rows)
    return rows


@dataclass(frozen=True, eq=False)
class RegressionPage:
    """`rows` are those to price, from `rows_to_price`."""

    regression: Regression
    draws: RegressionDraws | None
    request: Request
    rows: pd.DataFrame | None

    @property
    def _model(self) -> Regression | RegressionDraws:
        return self.regression if self.draws is None else self.draws

    def sections(self, cautions: Cautions, unit: str | None) -> Sections:
        """All but the last, on how to repeat it."""
        cautions.add(
            on_likely_limits(self.regression.data, self.regression.atoms), Place.FIRST_PAGE
        )
        cautions.add(self._on_new_levels(), Place.FIRST_PAGE)
        with cautions.about(Place.FIRST_PAGE):
            layers = self._layers()
        with cautions.about(Place.TRUST if layers else Place.FIRST_PAGE):
            measures = self._measures(cautions)
        with cautions.about(Place.CHECKS):
            experience = self._experience()
            checks = self._checks()
        first_page = [self._introduction(unit), *layers, cautions.at(Place.FIRST_PAGE)]
        by_title = {FIRST_PAGE: first_page, "Relativities": self._relativities()}
        if measures:
            by_title["One large claim"] = measures
        by_title["How far to trust it"] = [*experience, cautions.at(Place.TRUST)]
        read = descriptions.what_was_read(self.regression)
        by_title["What was read"] = [*read, cautions.at(Place.DATA)]
        by_title["The model"] = [*self._the_model(), cautions.at(Place.MODEL, Place.LIMITS)]
        by_title["Checks"] = [*checks, cautions.at(Place.CHECKS)]
        return by_title

    def _introduction(self, unit: str | None) -> Block:
        predictor = predictor_of(self.regression)
        claims = describe_claims(self.regression.n, self.regression.data, predictor.window)
        factors = ", ".join(predictor.design.columns()) or "nothing"
        sentences = [
            f"The size of a claim is rated by {factors}, from {claims}.",
            describe_unit(unit),
        ]
        if self.rows is None:
            sentences.append("No row was given to price.")
        if self.draws is not None and estimate_of(self.draws) is None:
            sentences.append("Figures are posterior medians.")
        return Paragraph(" ".join([*sentences, "Any interval beneath a figure is one of 90%."]))

    def _on_new_levels(self) -> list[str]:
        if self.rows is None:
            return []
        return [
            f"No claim has {factor.column} {level}, so that is priced as a typical level."
            for factor in predictor_of(self.regression).design.pooled
            for level in self.rows[factor.column][factor.is_new(self.rows)]
        ]

    def _each_row(self) -> list[tuple[str, Prediction | ErlangFamily, Observations | None]]:
        """Its values in words, its prediction, and the claims that share its levels."""
        if self.rows is None:
            return []
        found = []
        for position, row in enumerate(self.rows.to_dict("records")):
            values = (
                f"{value:.10g}" if isinstance(value, float) else value for value in row.values()
            )
            label = ", ".join(f"{name} {value}" for name, value in zip(row, values, strict=True))
            prediction = self._model.predict(self.rows.iloc[[position]])
            found.append((label, prediction, self._claims_like(row)))
        return found

    def _claims_like(self, row: dict[str, object]) -> Observations | None:
        if self.regression.data is None:
            return None
        rows = rows_of(self.regression, "The report")
        counts = np.array(rows.data.counts)
        for name in {name for names in rows.design.cells(rows.frame) for name in names}:
            counts *= rows.frame[name].to_numpy(object) == row[name]
        return recounted(rows.data, counts) if counts.any() else None

    def _layers(self) -> list[Block]:
        layers = self.request.layers
        if not layers or self.rows is None:
            return []
        frames = []
        for label, prediction, claims in self._each_row():
            frame = layers_beside_data(prediction, claims, layers)
            if self.request.count is not None:
                year = treaty.annual(self.request.count, prediction, layers).table()
                frame = frame.join(year.filter(like="premium"))
            frames.append(frame.assign(row=label, claims=0 if claims is None else claims.n))
        headings = {"layer": "layer", "premium": "price for a year"}
        headings |= {"expected_loss": "price for each claim", "burning_cost": "burning cost"}
        headings["claims"] = "from claims"
        frame = pd.concat(frames).reset_index().set_index("row")
        prices = table("prices", headed(frame, headings))
        return [
            prices._replace(is_main=True),
            Paragraph(
                "Prices have no loading. The burning cost is the mean payment on the claims that "
                "share the row's levels, whatever their values of a number such as the year."
                + on_adjustment(self.regression.data),
                is_minor=True,
            ),
        ]

    def _measures(self, cautions: Cautions) -> list[Block]:
        frames = []
        for label, prediction, claims in self._each_row():
            frame = risk.table(prediction, self.request.levels).rename_axis("level")
            if claims is not None:
                with silence():
                    frame = frame.join(risk.table(claims, self.request.levels).add_prefix("own_"))
            frames.append(frame.assign(row=label))
        if not frames:
            return []
        frame = pd.concat(frames).reset_index().set_index("row")
        on_estimates, on_intervals = on_infinite_means(frame)
        cautions.add(on_estimates, Place.FIRST_PAGE)
        cautions.add(on_intervals, Place.TRUST)
        headings = {"level": "level", "VaR": "VaR", "own_VaR": "VaR of like claims"}
        headings |= {"TVaR": "TVaR", "own_TVaR": "TVaR of like claims"}
        shown = table("var_and_tvar", headed(frame, headings), shares=["level"])
        return [shown]

    def _relativities(self) -> list[Block]:
        terms = unpooled_terms(self._model.table(INTERVAL), predictor_of(self.regression))
        terms = terms.drop(index="Intercept", errors="ignore").rename(columns=_ENDS)
        blocks: list[Block] = []
        if not terms.empty:
            words = (
                "What each term multiplies a typical claim by: for a level, against the first "
                "level, and for a number, with each step of 1. Its effect on a layer may differ."
            )
            blocks += [
                Paragraph(words),
                table("relativities", _in_words(terms.filter(like="relativity"))),
            ]
        levels = self.regression.credibility
        for number, factor in enumerate(predictor_of(self.regression).design.pooled, start=1):
            frame = levels.loc[factor.column].rename(columns=_ENDS | {"losses": "claims"})
            words = (
                "Each level is pulled towards the typical one, unless its own claims are credible. "
                "These relativities are against that level, with 95% intervals."
            )
            shown = table(
                f"credibility_{number}", frame.drop(columns="spread"), shares=["credibility"]
            )
            blocks += [Heading(f"By {factor.column}"), Paragraph(words), shown]
        return blocks

    def _experience(self) -> list[Block]:
        data = self.regression.data
        if data is None:
            return [Paragraph("It was saved without its data, so nothing is checked against them.")]
        rows = rows_of(self.regression, "The report")
        cap = usual_cap(rows)
        reached = [
            f"{layer}: {claims_above(data, layer.attachment, 'reached it')}."
            for layer in self.request.layers
        ]
        words = (
            f"What the claims cost, up to {rounded(cap)} each, over what the model expects of "
            "them. A 95% interval that misses 1 shows a segment that it prices wrongly. These are "
            "the claims that it was fitted to, so new ones will agree a little less well."
        )
        by_column = {
            column: diagnostics.actual_vs_expected(self.regression, column, cap=cap)
            for column in rows.frame
        }
        blocks: list[Block] = [Bullets([*reached, *_on_misfits(by_column)])]
        blocks += [Heading("Actual against expected"), Paragraph(words)]
        names = {"rows": "claims", "lower": "ratio_lower", "upper": "ratio_upper"}
        for number, (column, frame) in enumerate(by_column.items(), start=1):
            frame = frame.rename(columns=names).set_axis(_segments(frame.index))
            blocks.append(_first_headed(table(f"actual_and_expected_{number}", frame), column))
        return blocks

    def _the_model(self) -> list[Block]:
        predictor = predictor_of(self.regression)
        of_data = () if self.regression.data is None else self.regression.data.notes
        notes = [in_plain_words(note) for note in predictor.origin.notes if note not in of_data]
        blocks: list[Block] = [
            Paragraph(
                "A claim is its row's scale times Z, a distribution that all the rows share."
            ),
            Bullets(notes),
            Facts(
                {**descriptions.on_masses(self.regression.atoms), **criteria_of(self.regression)}
            ),
        ]
        odds = odds_of(self.regression)
        if odds is not None:
            words = "What each term multiplies the odds of an exact amount by, with 95% intervals."
            blocks += [Paragraph(words), table("odds_of_exact_amounts", _in_words(odds))]
        return blocks

    def _checks(self) -> list[Block]:
        if self.regression.data is None:
            return []
        panels = {"The tail of Z, against the claims' own.": partial(plots.survival, log=True)}
        panels["The dots lie on the line where Z follows the claims."] = partial(plots.qq)
        panels["Residuals should lie evenly around 0 at every scale."] = partial(plots.residuals)
        images = {words: picture(partial(plot, self.regression)) for words, plot in panels.items()}
        return [Pictures(images)]


def _in_words(by_term: pd.DataFrame) -> pd.DataFrame:
    """With "region South" for the term C(region)[T.South]."""
    return by_term.rename(index=lambda term: _LEVEL_TERM.sub(r"\1\2 \3", term)).rename_axis("term")


def _segments(index: pd.Index) -> pd.Index:
    """Under a name that no column of figures has."""
    labels = []
    for position, each in enumerate(index):
        if isinstance(each, pd.Interval):
            start = "up" if position == 0 else rounded(each.left)
            each = f"{start} to {rounded(each.right)}"
        labels.append(int(each) if isinstance(each, float) and each.is_integer() else each)
    return pd.Index(labels, name="segment", dtype=object)


def _on_misfits(by_column: dict[str, pd.DataFrame]) -> list[str]:
    """A sentence for each segment whose cost is not as expected."""
    sentences = []
    for column, frame in by_column.items():
        frame = frame.set_axis(_segments(frame.index))
        missed = frame.ratio[(frame.lower > 1) | (frame.upper < 1)]
        sentences += [
            f"Claims with {column} {name} cost {ratio:.0%} of what the model expects."
            for name, ratio in missed.items()
        ]
    return sentences or ["Every segment cost what the model expects, to within chance."]


def _first_headed(shown: Table, heading: str) -> Table:
    """With this heading over the rows' labels, and in a column of its file."""
    assert shown.frame is not None
    frame = shown.frame.copy()
    frame.insert(0, "by", heading)
    return shown._replace(head=[heading, *shown.head[1:]], frame=frame)
