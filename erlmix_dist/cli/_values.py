"""From the text of one argument to its value. Each function is a `type` for argparse."""

import re
from argparse import ArgumentTypeError

_LAYER = re.compile(r"\s*(?P<limit>\S+?)\s*xs\s*(?P<attachment>\S+)(?P<terms>.*)")
_ANNUAL_TERMS = ("aggregate_deductible", "aggregate_limit", "reinstatements")

LayerArguments = dict[str, float | list[float]]


def number_or_name(text: str) -> float | str:
    """The number, or the text itself if it is not one."""
    try:
        return float(text)
    except ValueError:
        return text


def confidence_level(text: str) -> float:
    """A number between 0 and 1."""
    level = number_or_name(text)
    if isinstance(level, str) or not 0 < level < 1:
        raise ArgumentTypeError(f"{text} is not a confidence level like 0.99")
    return level


def whole_number(text: str) -> int:
    """One of 0, 1, 2 and so on."""
    if not (text.isascii() and text.isdigit()):
        raise ArgumentTypeError(f"{text} is not a whole number")
    return int(text)


def threshold(text: str) -> float | str:
    """An amount, or the name of a way to choose one."""
    value = number_or_name(text)
    if isinstance(value, str) and value not in ("auto", "stable"):
        raise ArgumentTypeError(f"{text} is not a number, auto or stable")
    return value


def name_and_value(text: str) -> tuple[str, str]:
    """The two sides of NAME=VALUE."""
    name, equals_sign, value = text.partition("=")
    if not (name and equals_sign):
        raise ArgumentTypeError(f"{text} is not like NAME=VALUE")
    return name, value


def layer(text: str) -> LayerArguments:
    """The arguments of `treaty.Layer`, from text like "30 xs 20 aggregate-limit=90"."""
    try:
        return _layer_arguments(text.lower().replace("unlimited", "inf"))
    except ValueError:
        raise ArgumentTypeError(
            f"{text!r} is not like '30 xs 20', with plain numbers, and then any of "
            "aggregate-deductible=10 aggregate-limit=90 reinstatements=100%,50% (or =none)"
        ) from None


def _layer_arguments(text: str) -> LayerArguments:
    """It raises a bare `ValueError` for text of the wrong form, which `layer` then explains."""
    parts = _LAYER.fullmatch(text)
    if parts is None:
        raise ValueError
    arguments: LayerArguments = {
        "limit": float(parts["limit"]),
        "attachment": float(parts["attachment"]),
    }
    for term in parts["terms"].replace("aggregate-", "aggregate_").split():
        name, value = term.split("=")
        if name not in _ANNUAL_TERMS or name in arguments:
            raise ValueError
        if name == "reinstatements":
            arguments[name] = _reinstatement_rates(value)
        else:
            arguments[name] = float(value)
    return arguments


def _reinstatement_rates(text: str) -> list[float]:
    """[1.0, 0.5] from "100%,50%". The sign is required, so that 2 cannot pass for a count."""
    if text == "none":
        return []
    percentages = text.split(",")
    if not all(percentage.endswith("%") for percentage in percentages):
        raise ArgumentTypeError(
            "give a premium rate for each reinstatement: two at full rate are "
            "reinstatements=100%,100%"
        )
    return [float(percentage.removesuffix("%")) / 100 for percentage in percentages]
