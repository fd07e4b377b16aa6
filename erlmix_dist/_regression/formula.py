"""Formulas that are safe to evaluate.

formulaic runs a formula's terms as Python. So before that, each is held to arithmetic on columns
and a short list of functions, whether it was typed or comes from a saved file.
"""

import ast
import re
from typing import Any

_MATHS = "log log1p log2 log10 exp sqrt abs minimum maximum clip where floor ceil sin cos"
_FUNCTIONS = {
    *"C I log log2 log10 exp center scale standardize poly bs cr cc".split(),  # noqa: SIM905
    *("Treatment", "Sum", "contr.treatment", "contr.sum"),
    *(f"np.{name}" for name in _MATHS.split()),
}
_PLAIN = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple)
_LONGEST = 5000  # characters


def _columns_of(code: str) -> list[str]:
    """The columns that a term's Python uses, or a refusal."""
    quoted: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        quoted[name := f"quoted_column_{len(quoted)}"] = match[1]
        return f" {name} "

    def refuse(what: str) -> ValueError:
        return ValueError(
            f"The formula's term {code} uses {what}. A term may use columns, numbers, arithmetic, "
            f"comparisons, and these functions: {', '.join(sorted(_FUNCTIONS))}. For anything "
            "else, add a column to the frame."
        )

    def visit(node: ast.AST) -> list[str]:
        if isinstance(node, ast.Name):
            return [quoted.get(node.id, node.id)]
        if isinstance(node, ast.Constant):
            # formulaic pastes text back into the code that it runs.
            if re.search(r"['\"\\]|quoted_column_", str(node.value)):
                raise refuse("text with a quote or a backslash in it")
            return []
        if isinstance(node, ast.Call):
            if (name := ast.unparse(node.func)) not in _FUNCTIONS:
                raise refuse(f"the function {name}")
            if any(key.arg is None or key.arg.startswith("_") for key in node.keywords):
                raise refuse("a private argument")
            parts: list[Any] = [*node.args, *(keyword.value for keyword in node.keywords)]
        elif isinstance(node, _PLAIN):
            parts = [part for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr)]
        else:
            raise refuse(ast.unparse(node))
        found = [column for part in parts for column in visit(part)]
        if isinstance(node, ast.BinOp) and not found and isinstance(node.op, ast.Pow | ast.LShift):
            raise refuse("a power of plain numbers")  # which could take forever
        return found

    plain = re.sub(r"`([^`'\"]*)`", alias, code).strip()
    if "`" in plain or "\\" in code:
        raise refuse("a quote or a backslash in a name")
    return visit(ast.parse(plain, mode="eval").body)


def parsed(text: str) -> tuple[Any, dict[str, list[str]]]:
    """formulaic's formula, and the columns that each of its factors uses."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    if not isinstance(text, str):
        raise TypeError(f'formula must be text like "year + C(region)", not {type(text).__name__}.')
    if len(text) > _LONGEST:
        raise ValueError(f"The formula has {len(text):,} characters. The limit is {_LONGEST:,}.")
    try:
        formula = Formula(text)
        if not isinstance(formula, SimpleFormula):
            raise ValueError(
                f'Give only the right-hand side of the formula {text!r}, like "year + C(region)". '
                "The losses are the first argument."
            )
        uses = {}
        for factor in (factor for term in formula for factor in term.factors):
            method = factor.eval_method.value
            if method != "literal":
                uses[factor.expr] = (
                    _columns_of(factor.expr) if method == "python" else [factor.expr]
                )
    except (FormulaicError, SyntaxError, RecursionError) as error:
        reason = re.sub(r"\x1b\[[0-9;]*m|[⧛⧚]", "", str(error)).splitlines()[0]
        raise ValueError(f"The formula {text!r} cannot be read: {reason}") from None
    return formula, uses
