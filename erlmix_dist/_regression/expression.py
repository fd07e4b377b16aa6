"""The Python in a formula's term, such as `log(si / 1000)`, which is interpreted and never run.

It is held to arithmetic on columns and a short list of functions, whether it was typed or comes
from a saved file. Once any knots or means are learnt, no row's value depends on the other rows.
"""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

_MATHS = ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "floor", "ceil", "sin", "cos")
_ARGUMENTS = {
    **dict.fromkeys(("I", "log", "log2", "log10", "exp"), 1),
    **{f"np.{name}": 1 for name in _MATHS},
    "np.minimum": 2,
    "np.maximum": 2,
    "np.clip": 3,
    "np.where": 3,
}
_LEARNERS = ("center", "scale", "standardize", "poly", "bs", "cr", "cc")
_CONTRASTS = ("Treatment", "Sum", "contr.treatment", "contr.sum")
_FUNCTIONS = ("C", *_ARGUMENTS, *_LEARNERS, *_CONTRASTS)

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_LOGIC: dict[type, Callable[..., Any]] = {
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.Invert: operator.invert,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
# Only a version 1 file can hold these.
_SHIFTS: dict[type, Callable[..., Any]] = {ast.LShift: np.left_shift, ast.RShift: np.right_shift}
_ALIAS = re.compile(r"quoted_column_\d+")


@dataclass(frozen=True, eq=False)
class Expression:
    """One factor of a formula."""

    code: str
    tree: ast.expr
    quoted: Mapping[str, str]  # the column behind each alias of a `quoted name`

    @classmethod
    def parse(cls, code: str) -> Expression:
        """What it may not use is refused at once."""
        quoted: dict[str, str] = {}

        def alias(match: re.Match[str]) -> str:
            name = f"quoted_column_{len(quoted)}"
            quoted[name] = match[1]
            return f" {name} "

        unquoted = re.sub(r"`([^`'\"]*)`", alias, code).strip()
        if "`" in unquoted or "\\" in code or _ALIAS.search(code):
            raise _refusal(code, "a quote or a backslash in a name")
        expression = cls(code, ast.parse(unquoted, mode="eval").body, quoted)
        expression.columns()
        return expression

    @classmethod
    def of_column(cls, name: str) -> Expression:
        return cls(name, ast.Name(name), {})

    @property
    def function(self) -> str | None:
        """The name of the outermost call."""
        return ast.unparse(self.tree.func) if isinstance(self.tree, ast.Call) else None

    @property
    def bare_column(self) -> str | None:
        """The column, if that is all that this is, or all that it gives to `C`."""
        node = self.tree
        if isinstance(node, ast.Call) and self.function == "C" and node.args:
            node = node.args[0]
        return self.quoted.get(node.id, node.id) if isinstance(node, ast.Name) else None

    def columns(self) -> list[str]:
        """Those that it uses."""
        return self._columns_in(self.tree)

    def _columns_in(self, node: ast.expr) -> list[str]:
        if isinstance(node, ast.Name):
            return [self.quoted.get(node.id, node.id)]
        if isinstance(node, ast.Constant):
            if re.search(r"['\"\\]", str(node.value)):
                raise _refusal(self.code, "text with a quote or a backslash in it")
            return []
        if isinstance(node, ast.Call):
            parts = self._arguments_of(node)
        elif isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare | ast.List | ast.Tuple):
            parts = [part for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr)]
        else:
            raise _refusal(self.code, ast.unparse(node))
        columns = [column for part in parts for column in self._columns_in(part)]
        if columns and isinstance(node, ast.List | ast.Tuple):
            raise _refusal(self.code, "a list of columns")
        return columns

    def _arguments_of(self, call: ast.Call) -> list[ast.expr]:
        name = ast.unparse(call.func)
        if name not in _FUNCTIONS:
            raise _refusal(self.code, f"the function {name}")
        keys = [keyword.arg for keyword in call.keywords]
        if any(key is None or key.startswith("_") or key in ("out", "where") for key in keys):
            raise _refusal(self.code, "a private argument")
        arguments = [*call.args, *(keyword.value for keyword in call.keywords)]
        if name in _ARGUMENTS:
            if len(call.args) > _ARGUMENTS[name] or (name == "np.where" and len(call.args) < 3):
                given = f"{len(call.args)} arguments for {name}, which takes {_ARGUMENTS[name]}"
                raise _refusal(self.code, given)
            return arguments
        options = [node for node in arguments[1:] if not (name == "C" and _is_contrast(node))]
        if any(self._columns_in(node) for node in options):
            raise _refusal(self.code, f"a column as an option of {name}")
        return arguments[:1]


def _is_contrast(node: ast.expr) -> bool:
    return ast.unparse(node) in _CONTRASTS


def _refusal(code: str, what: str) -> ValueError:
    return ValueError(
        f"The formula's term {code} uses {what}. A term may use columns, numbers, arithmetic, "
        f"comparisons, and these functions: {', '.join(sorted(_FUNCTIONS))}. For anything "
        "else, add a column to the frame."
    )


@dataclass(frozen=True, eq=False)
class Evaluator:
    """Works an expression out for a frame's rows."""

    expression: Expression
    frame: pd.DataFrame
    learnt: dict[str, Any]  # each transform's knots or means. Any that are missing are added.
    version_1: bool  # whether integers wrap round and booleans add as OR, as its files assume

    def values(self, **defaults: Any) -> Any:
        """`defaults` are options for the outermost call."""
        tree = self.expression.tree
        if isinstance(tree, ast.Call):
            return self._call(tree, names_levels=False, defaults=defaults)
        return self._value(tree, names_levels=False)

    def _value(self, node: ast.expr, names_levels: bool) -> Any:
        """If the result `names_levels`, whole numbers stay whole, so that 2 is not called 2.0."""
        if isinstance(node, ast.Name):
            return self.frame[self.expression.quoted.get(node.id, node.id)]
        if isinstance(node, ast.Constant):
            return node.value
        if isinstance(node, ast.List | ast.Tuple):
            return [self._value(item, names_levels=True) for item in node.elts]
        if isinstance(node, ast.Call):
            return self._call(node, names_levels, defaults={})
        if isinstance(node, ast.Compare):
            return self._comparison(node)
        assert isinstance(node, ast.BinOp | ast.UnaryOp)
        return self._operation(node, names_levels)

    def _comparison(self, node: ast.Compare) -> Any:
        sides = [self._value(side, names_levels=False) for side in (node.left, *node.comparators)]
        if any(type(sign) not in _COMPARISONS for sign in node.ops):
            raise _refusal(self.expression.code, "'in' or 'is'")
        holds = (_COMPARISONS[type(sign)](*sides[i : i + 2]) for i, sign in enumerate(node.ops))
        return reduce(operator.and_, holds)

    def _operation(self, node: ast.BinOp | ast.UnaryOp, names_levels: bool) -> Any:
        nodes = [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]
        operands = [self._value(operand, names_levels) for operand in nodes]
        sign = type(node.op)
        if any(isinstance(operand, str | bytes | list) for operand in operands):
            raise _refusal(self.expression.code, "arithmetic on text or on a list")
        if sign is ast.Pow and not any(map(np.ndim, operands)):
            return float(operands[0]) ** operands[1]  # whole numbers could take forever
        if sign in _ARITHMETIC:
            return _ARITHMETIC[sign](*(self._number(x, names_levels) for x in operands))
        if self.version_1 and sign in _LOGIC | _SHIFTS:
            return (_LOGIC | _SHIFTS)[sign](*operands)
        if sign not in _LOGIC:
            raise _refusal(self.expression.code, f"the operator in {ast.unparse(node)}")
        return _LOGIC[sign](*(self._flags(operand, sign) for operand in operands))

    def _number(self, value: Any, names_levels: bool) -> Any:
        kind = getattr(getattr(value, "dtype", None), "kind", "O")
        if self.version_1 or kind not in "biu":
            return value
        return value.astype(np.int64 if names_levels else np.float64)

    def _flags(self, value: Any, sign: type) -> Any:
        code = self.expression.code
        is_boolean = np.asarray(value).dtype == bool
        if sign is ast.BitXor and not is_boolean:
            raise ValueError(
                f"In the term {code}, ^ is not a power. Write {code.replace('^', '**')}."
            )
        if not np.isin(value, (0, 1)).all():
            raise ValueError(
                f"In the term {code}, &, | and ~ need true or false. Put each comparison in "
                "brackets, as in (age > 25) & (age < 60)."
            )
        return np.asarray(value, dtype=bool)

    def _call(self, call: ast.Call, names_levels: bool, defaults: Mapping[str, Any]) -> Any:
        name = ast.unparse(call.func)
        names_levels = name == "C" or name in _CONTRASTS or (names_levels and name in _ARGUMENTS)

        def argument(node: ast.expr, is_option: bool) -> Any:
            if is_option and _is_contrast(node):
                return _function(ast.unparse(node))
            value = self._value(node, names_levels or is_option)
            return value if names_levels or name == "I" else self._number(value, is_option)

        has_options = name not in _ARGUMENTS
        arguments = [argument(node, has_options and i > 0) for i, node in enumerate(call.args)]
        options = {str(key.arg): argument(key.value, has_options) for key in call.keywords}
        if name in _LEARNERS:
            # This is formulaic's documented way to hand a transform what it has learnt.
            options["_state"] = self.learnt.setdefault(self._key(call), {})
        return _function(name)(*arguments, **{**defaults, **options})

    def _key(self, call: ast.Call) -> str:
        def spelt(alias: re.Match[str]) -> str:
            column = self.expression.quoted[alias[0]]
            return re.sub(r"\W|^(?=\d)", "_", column) if self.version_1 else f"`{column}`"

        return _ALIAS.sub(spelt, ast.unparse(call))


def _function(name: str) -> Any:
    from formulaic.transforms import TRANSFORMS

    first, *attributes = name.split(".")
    return reduce(getattr, attributes, TRANSFORMS[first])
