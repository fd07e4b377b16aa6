"""Where each warning goes on the page, and its words for a reader who has no code at hand."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from enum import Enum, auto

from erlmix_dist._report.tables import rounded
from erlmix_dist._support.html import Block, Bullets
from erlmix_dist._support.warnings import overheard


class Place(Enum):
    """The parts of the page that can carry a warning."""

    FIRST_PAGE = auto()
    TRUST = auto()
    YEARS = auto()
    LIMITS = auto()
    DATA = auto()
    MODEL = auto()
    CHECKS = auto()
    NOWHERE = auto()


# A fit's saved warnings are only text. Those that match nothing here could change the decision.
_PLACE_BY_TEXT = {
    # The page says so itself, wherever that makes one of its figures infinite.
    "so the mean, TVaR and unlimited premiums are infinite": Place.NOWHERE,
    "^The fit misses the small losses": Place.LIMITS,
    "bootstrap replicates failed": Place.TRUST,
    "bootstrap replicates did not converge": Place.MODEL,
    "It is read as (codes|numbers)": Place.DATA,
    "^Turnbull's estimate": Place.CHECKS,
}

# The notes of a fit that bear on how far to trust it.
DOUBTS = re.compile("^It was a close choice|^Too few losses are known")

_ASIDE = re.compile(r" \((?:see|raise|pass|summarise) (?:[^()]|\([^()]*\))*\)")
_SUBJECT_IN_CODE = {
    r"^em\.\w+": "The fit",
    "^--index": "The index",
    "^This rests on": "A figure here rests on",
    "^It was a close choice\\.": "The choice of this model was close. As an example:",
    "next_exposure is": "Next year's exposure is",
}
_CODE = re.compile(
    r"\b(?:em|plots|diagnostics|risk|treaty|bayes)\.\w|\w=\S| --[a-z]"
    r"|\b(?:next_exposure|point_masses|use predict|predict still)\b"
)
_SENTENCE_END = re.compile(r"(?<=\.) (?=\S)")
_EXPONENT = re.compile(r"\b\d(?:\.\d+)?e\+\d\d\b")
# Six digits or more, unless it counts something.
_LONG_NUMBER = re.compile(
    r"(?<![\w.,'])(?=(?:[,.]?\d){6})\d[\d,]*(?:\.\d+)?(?![\d,.]*\d| (?:losses|claims|rows|of the))"
)


def in_plain_words(message: str) -> str:
    """A warning or a note, without its advice on what to call, and with its amounts rounded."""
    message = _ASIDE.sub("", message)
    for code, words in _SUBJECT_IN_CODE.items():
        message = re.sub(code, words, message)
    first, *others = _SENTENCE_END.split(message)
    message = " ".join([first, *(sentence for sentence in others if not _CODE.search(sentence))])
    message = _EXPONENT.sub(lambda number: rounded(float(number[0])), message)
    return _LONG_NUMBER.sub(lambda number: rounded(float(number[0].replace(",", ""))), message)


class Cautions:
    """The page's warnings. Each stands once, in the first place that it is given."""

    def __init__(self) -> None:
        self._by_place: dict[Place, list[str]] = defaultdict(list)
        self._seen: set[str] = set()

    def add(self, messages: Iterable[str], place: Place) -> None:
        """`place` is for those whose text does not name another."""
        for message in messages:
            if message not in self._seen:
                self._seen.add(message)
                places = (own for text, own in _PLACE_BY_TEXT.items() if re.search(text, message))
                self._by_place[next(places, place)].append(in_plain_words(message))

    @contextmanager
    def about(self, place: Place) -> Iterator[None]:
        """Add the warnings that are given meanwhile."""
        with overheard() as heard:
            yield
        self.add(heard, place)

    def at(self, *places: Place) -> Block:
        """Those that belong there, which show nothing if there are none."""
        return Bullets([text for place in places for text in self._by_place[place]], alert=True)
