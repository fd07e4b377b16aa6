"""The page of a fit or its draws: which sections it has, and in what order."""

from erlmix_dist._report import answer, descriptions, evidence, one_claim, trust
from erlmix_dist._report.cautions import Cautions, Place
from erlmix_dist._report.one_year import Year
from erlmix_dist._report.request import Request
from erlmix_dist._report.subject import Subject
from erlmix_dist._support.html import Block, Paragraph, Sections

FIRST_PAGE = ""  # the section that needs no title


def sections(subject: Subject, request: Request, cautions: Cautions, unit: str | None) -> Sections:
    """All but the last, on how to repeat it. The figures come first, since they raise warnings."""
    assert request.limits is not None
    layers: list[Block] = []
    details: list[Block] = []
    prices = None
    cautions.add(answer.on_likely_limits(subject.data, subject.dist.atoms), Place.FIRST_PAGE)
    with cautions.about(Place.FIRST_PAGE):
        year = Year.of(subject, request)
        if request.layers:
            prices = one_claim.layers_beside_data(subject.model, subject.data, request.layers)
            details = one_claim.layer_blocks(prices, subject.data)
            if year is not None:
                prices = year.layer_prices(for_one_claim=prices)
            layers = answer.layer_blocks(subject, year, prices)
    # With layers to decide on, VaR and TVaR are only background.
    place_of_measures = Place.TRUST if request.layers else Place.FIRST_PAGE
    with cautions.about(place_of_measures):
        measures = one_claim.tail_measures(subject, request.levels)
    on_estimates, on_intervals = answer.on_infinite_means(measures)
    cautions.add(on_estimates, Place.FIRST_PAGE)
    cautions.add(on_intervals, Place.TRUST)
    with cautions.about(Place.YEARS):
        yearly = [] if year is None else year.blocks(prices)
    with cautions.about(Place.LIMITS):
        details += one_claim.limit_blocks(subject, request.limits)
    with cautions.about(Place.CHECKS):
        tail = answer.tail_blocks(subject, request, measures, unit)
        checks = [] if subject.fit is None else evidence.blocks(subject.fit)

    introduction = answer.introduction(subject, request, year, unit)
    by_title = {FIRST_PAGE: [introduction, *layers, cautions.at(Place.FIRST_PAGE), *tail]}
    by_title["How far to trust it"] = [*_trust(subject, request), cautions.at(Place.TRUST)]
    if year is not None:
        by_title["A year"] = [*yearly, cautions.at(Place.YEARS)]
    by_title["One claim"] = [*details, cautions.at(Place.LIMITS)]
    if subject.fit is not None:
        by_title["What was read"] = [
            *descriptions.what_was_read(subject.fit),
            cautions.at(Place.DATA),
        ]
        by_title["The model"] = [*descriptions.the_model(subject.fit), cautions.at(Place.MODEL)]
        by_title["Checks"] = [*checks, cautions.at(Place.CHECKS)]
    return by_title


def _trust(subject: Subject, request: Request) -> list[Block]:
    if subject.fit is None:
        return [
            Paragraph("These draws came without a fit, so nothing here is checked against claims.")
        ]
    if subject.data is None:
        return [
            Paragraph(
                "This fit was saved without its data, so nothing here is checked against them."
            )
        ]
    return trust.blocks(subject.fit, subject.data, request)
