"""A formula's terms. formulaic reads and encodes them, and `expression` works out their values."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from erlmix_dist._regression.expression import Expression

_LONGEST = 5000  # characters


@dataclass(frozen=True, eq=False)
class Formula:
    """`terms` is formulaic's, with every factor to be looked up among values that we supply."""

    terms: Any
    factors: Mapping[str, Expression]

    @classmethod
    def parse(cls, text: str) -> Formula:
        """From its right-hand side."""
        from formulaic import SimpleFormula
        from formulaic.parser.types import Factor, Term

        factors = {}
        terms = []
        for term in _terms_in(text):
            looked_up = []
            for factor in term.factors:
                method = factor.eval_method.value
                if method == "literal":
                    looked_up.append(factor)
                    continue
                read = Expression.parse if method == "python" else Expression.of_column
                factors[factor.expr] = read(factor.expr)
                looked_up.append(Factor(factor.expr, eval_method="lookup"))
            terms.append(Term(looked_up))
        return cls(SimpleFormula(terms), factors)

    def columns(self) -> list[str]:
        """Of the covariates, those that it uses."""
        return [name for factor in self.factors.values() for name in factor.columns()]

    def defaults_for(self, factor: str) -> dict[str, str]:
        """A cubic spline spans the intercept, so beside one it must be centred."""
        alone = [term.factors[0].expr for term in self.terms if len(term.factors) == 1]
        if self.factors[factor].function in ("cr", "cc") and "1" in alone and factor in alone:
            return {"constraints": "center"}
        return {}


def _terms_in(text: str) -> Any:
    import formulaic
    from formulaic.errors import FormulaicError

    if not isinstance(text, str):
        raise TypeError(f'formula must be text like "year + C(region)", not {type(text).__name__}.')
    if len(text) > _LONGEST:
        raise ValueError(f"The formula has {len(text):,} characters. The limit is {_LONGEST:,}.")
    try:
        terms = formulaic.Formula(text)
    except (FormulaicError, SyntaxError, RecursionError) as error:
        reason = re.sub(r"\x1b\[[0-9;]*m|[⧛⧚]", "", str(error)).splitlines()[0]
        raise ValueError(f"The formula {text!r} cannot be read: {reason}") from None
    if not isinstance(terms, formulaic.SimpleFormula):
        raise ValueError(
            f'Give only the right-hand side of the formula {text!r}, like "year + C(region)". '
            "The losses are the first argument."
        )
    return terms


def refuse_lost_arithmetic(text: str) -> None:
    """A formula's operators act on terms, so `age**2` and `year - 2020` would do nothing."""
    from formulaic.parser import DefaultFormulaParser

    for node in _operations(DefaultFormulaParser().get_ast(text)):
        symbol = node.operator.symbol
        sides = [[str(term) for term in side.to_terms()] for side in node.args]
        if len(sides) != 2:
            continue
        if symbol == "-" and (absent := set(sides[1]) - {"1", *sides[0]}):
            raise ValueError(
                f"In a formula, - leaves a term out, and there is no term {min(absent)} before it. "
                f"To subtract, write I(... - {min(absent)})."
            )
        if len(sides[0]) != 1:
            continue
        (base,) = sides[0]
        if symbol in ("**", "^") and sides[1] != ["1"]:
            power = sides[1][0]
        elif symbol in ("*", ":") and sides[1] == sides[0]:
            power = "2"
        else:
            continue
        raise ValueError(
            f"In a formula, {base}{symbol}{sides[1][0]} crosses {base} with itself, which is just "
            f"{base}. For the power, write I({base}**{power})."
        )


def _operations(node: Any) -> Iterator[Any]:
    """Those other than sums, which are many, and lose nothing."""
    waiting = [node]
    while waiting:
        node = waiting.pop()
        if hasattr(node, "operator"):
            waiting.extend(node.args)
            if node.operator.symbol != "+":
                yield node
