"""The options of `read_claims`, and the checks on them that need no file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from erlmix_dist._files.tables import Layout, name_key
from erlmix_dist._files.terms import Basis
from erlmix_dist._support import checks

NameOrNumber = str | float | None  # a column's name, or one number for every row

_TREND_YEARS = (1800, 2200)  # the range in which `spelling` recognises a date's year


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `read_claims`, which documents them. A report lists them in this order."""

    column: str | None
    lower: NameOrNumber
    upper: NameOrNumber
    limit: NameOrNumber
    censored: str | None
    uncensored: str | None
    right: str | None
    counts: NameOrNumber
    resolution: NameOrNumber
    net: bool
    limit_on: str | None
    trend: float | None
    index: dict[int, float] | None
    date: str | None
    to_year: float | None
    where: Mapping[str, object] | None
    drop_missing: bool
    drop_negative: bool
    drop_zeros: bool
    covariates: Sequence[str]
    header: bool | None
    decimal: str | None
    delimiter: str | None
    encoding: str | None
    sheet: str | None
    member: str | None
    skip_lines: list[int]  # sorted
    keep_lines: list[int]  # sorted

    def layout(self) -> Layout:
        """The options that are needed to find the table and its header."""
        return Layout(
            column=str(self.column),
            header=self.header,
            encoding=self.encoding,
            delimiter=self.delimiter,
            sheet=self.sheet,
        )

    def basis(self) -> Basis:
        """What the amounts and the limit are net of."""
        return Basis.of(
            self.net,
            self.limit_on,
            has_lower=self.lower is not None,
            has_limit=self.limit is not None,
        )

    def differing_from(self, defaults: Mapping[str, object]) -> dict[str, object]:
        """The options that the user would have to give again, by name."""
        # By repr, since an array does not compare to a default as one True or False.
        return {
            name: value
            for name, value in vars(self).items()
            if repr(value) != repr(defaults.get(name))
        }

    def check(self) -> None:
        """Refuse options that are of the wrong kind, or that do not go together."""
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        if self.censored is not None and self.uncensored is not None:
            raise ValueError("Give --censored or --uncensored, not both.")
        not_for_intervals = (self.limit, self.censored, self.uncensored, self.resolution)
        if self.right is not None and any(option is not None for option in not_for_intervals):
            raise ValueError("--right gives intervals, which take no limit, flags or resolution.")
        if not (isinstance(self.column, str) and name_key(self.column)):
            raise ValueError(f"--column must be the name of a column, not {self.column!r}.")
        if not isinstance(self.date, str | None):
            raise ValueError(
                f"--date must be the name of a column, not {type(self.date).__name__}."
            )
        if isinstance(self.covariates, str) or not isinstance(self.where or {}, Mapping):
            raise TypeError(
                'covariates is a list of names, and where is a dict like {"line": "motor"}.'
            )

    def check_trend(self) -> None:
        """Refuse a trend that is incomplete, or is given in percent."""
        if self.trend is not None and self.index is not None:
            raise ValueError("Give --trend or --index, not both.")
        if self.trend is None and self.index is None:
            if self.to_year is not None:
                raise ValueError("--to-year and --trend or --index go together.")
            return
        if self.date is None or self.to_year is None:
            given = "--trend" if self.index is None else "--index"
            raise ValueError(f"{given}, --date and --to-year go together.")
        if self.trend is not None and not abs(checks.number("--trend", self.trend)) < 1:
            raise ValueError(f"--trend is a yearly rate such as 0.05 for 5%, not {self.trend}.")
        earliest, end = _TREND_YEARS
        if not earliest <= checks.number("--to-year", self.to_year) < end:
            raise ValueError(f"--to-year must be a year such as 2025, not {self.to_year}.")
