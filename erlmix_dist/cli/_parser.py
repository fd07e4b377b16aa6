"""The command's arguments."""

import argparse
import re
from typing import Any

from erlmix_dist._support.version import __version__

_TERMS = ("aggregate_deductible", "aggregate_limit", "reinstatements")


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _level(text: str) -> float:
    level = _number_or_name(text)
    if isinstance(level, str) or not 0 < level < 1:
        raise argparse.ArgumentTypeError(f"{text} is not a confidence level like 0.99")
    return level


def _whole(text: str) -> int:
    if not (text.isascii() and text.isdigit()):
        raise argparse.ArgumentTypeError(f"{text} is not a whole number")
    return int(text)


def _threshold(text: str) -> float | str:
    if isinstance(value := _number_or_name(text), str) and text not in ("auto", "stable"):
        raise argparse.ArgumentTypeError(f"{text} is not a number, auto or stable")
    return value


def _pair(text: str) -> tuple[str, str]:
    name, sign, value = text.partition("=")
    if not (name and sign):
        raise argparse.ArgumentTypeError(f"{text} is not like NAME=VALUE")
    return name, value


def _layer(text: str) -> dict[str, Any]:
    """The arguments of `treaty.Layer`."""
    found = re.fullmatch(r"\s*(\S+?)\s*xs\s*(\S+)(.*)", text.lower().replace("unlimited", "inf"))
    try:
        if found is None:
            raise ValueError
        layer: dict[str, Any] = {"limit": float(found[1]), "attachment": float(found[2])}
        for term in found[3].replace("aggregate-", "aggregate_").split():
            name, value = term.split("=")
            if name not in _TERMS or name in layer:
                raise ValueError
            rates = [] if value == "none" else value.split(",")
            if name == "reinstatements" and not all(rate.endswith("%") for rate in rates):
                raise argparse.ArgumentTypeError(
                    "give a premium rate for each reinstatement: two at full rate are "
                    "reinstatements=100%,100%"
                )
            layer[name] = (
                [float(r[:-1]) / 100 for r in rates] if name == "reinstatements" else float(value)
            )
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not like '30 xs 20', with plain numbers, and then any of "
            "aggregate-deductible=10 aggregate-limit=90 reinstatements=100%,50% (or =none)"
        ) from None
    return layer


def _add_reading(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "file",
        help="CSV, Parquet or xlsx, perhaps in gzip or zip, up to 500 MB; - is standard input",
    )
    data = command.add_argument_group("the data (X is a number or a column's name)")
    data.add_argument(
        "--column",
        required=True,
        metavar="NAME",
        help="the amounts: from the ground up, unless --net",
    )
    for name, text in {
        "lower": "deductible: smaller losses are not in the file",
        "upper": "larger losses are not in the file",
        "limit": "policy limit: an amount equal to it is censored",
        "counts": "how many losses each row stands for",
        "resolution": "the step to which amounts were rounded",
    }.items():
        data.add_argument(f"--{name}", type=_number_or_name, metavar="X", help=text)
    for name, text in {
        "censored": "flags, true or Open where the amount is only a lower bound; or NAME=VALUE",
        "uncensored": "flags, true or Closed where the amount is complete; or NAME=VALUE",
        "right": "right ends of bands, whose left ends are in --column",
    }.items():
        data.add_argument(f"--{name}", metavar="NAME", help=text)
    data.add_argument("--net", action="store_true", help="the amounts are net of --lower")
    data.add_argument(
        "--limit-on", choices=["loss", "payment"], help="what --limit caps (default: the amounts)"
    )
    data.add_argument("--trend", type=float, metavar="RATE", help="yearly, such as 0.05")
    data.add_argument("--date", metavar="NAME", help="dates or years, for --trend")
    data.add_argument("--to-year", type=float, metavar="YEAR", help="for --trend")

    rows = command.add_argument_group("which rows")
    rows.add_argument(
        "--where", type=_pair, action="append", metavar="NAME=VALUE",
        help="keep only these; repeat it for more values or more columns",
    )  # fmt: skip
    rows.add_argument("--drop-missing", action="store_true", help="leave out rows with no amount")
    rows.add_argument("--drop-zeros", action="store_true", help="leave out amounts of 0")
    for name, text in {
        "skip": "are not losses",
        "keep": "look like totals, but are losses",
    }.items():
        lines: dict[str, Any] = {"type": _whole, "nargs": "+", "action": "extend", "default": []}
        rows.add_argument(f"--{name}-lines", metavar="N", help=f"lines that {text}", **lines)

    file = command.add_argument_group("the file, where it does not settle these itself")
    file.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    file.add_argument("--delimiter", metavar="CHAR", help="one character, or 'tab'")
    file.add_argument("--encoding", help="such as cp1250")
    file.add_argument("--sheet", help="the sheet of a workbook")
    file.add_argument("--member", metavar="NAME", help="the file in a zip archive")
    file.add_argument(
        "--header", action=argparse.BooleanOptionalAction,
        help="with no header, columns are called 1, 2 and so on",
    )  # fmt: skip


def _add_models(fit: argparse.ArgumentParser) -> None:
    model = fit.add_argument_group("the model (default: an Erlang mixture with one scale)")
    model.add_argument("--auto", action="store_true", help="choose it all: the recommended fit")
    model.add_argument("--splice", action="store_true", help="add a generalised Pareto tail")
    model.add_argument(
        "--threshold",
        type=_threshold,
        help="where that tail starts: a number, stable or auto (default)",
    )
    model.add_argument("--scales", choices=["common", "separate"], help="one for each component?")
    model.add_argument(
        "--point-masses", type=_number_or_name, nargs="+", metavar="X",
        help="amounts with a probability of their own, or auto",
    )  # fmt: skip
    model.add_argument("--formula", help="a regression on columns, like 'year + C(region)'")
    model.add_argument(
        "--spread",
        choices=("auto", "yes", "no"),
        default="auto",
        help="whether the formula's terms may change the shape as well as the scale",
    )
    model.add_argument("--offset", help="for --formula, like 'log(sum_insured)'")


def _add_prices(report: argparse.ArgumentParser) -> None:
    prices = report.add_argument_group("prices")
    prices.add_argument(
        "--layer", type=_layer, action="append", default=[], metavar="'LIMIT xs ATTACHMENT'",
        help="repeat it for a tower. Annual terms follow inside the quotes: "
        "aggregate-deductible=10 aggregate-limit=90 reinstatements=100%%,50%% (or =none)",
    )  # fmt: skip
    count = prices.add_mutually_exclusive_group()
    count.add_argument("--count", type=float, metavar="MEAN", help="losses a year, as Poisson")
    count.add_argument("--years", type=float, help="years in the file, to work the count out")
    prices.add_argument(
        "--count-variance", type=float, metavar="V", help="above --count: negative binomial"
    )
    prices.add_argument(
        "--factor-limits", type=float, nargs="+", metavar="X", help="for the limit factors"
    )


def _add_intervals(command: argparse.ArgumentParser, replicates: int | None) -> None:
    group = command.add_argument_group("the tail and the intervals")
    view = group.add_mutually_exclusive_group()
    view.add_argument(
        "--no-xi-penalty", dest="xi_penalty", action="store_false",
        help="do not pull an automatic fit's xi towards 0.4",
    )  # fmt: skip
    view.add_argument(
        "--xi-penalty", type=float, nargs=2, metavar=("CENTRE", "SD"), default=True,
        help="pull it towards your own view instead",
    )  # fmt: skip
    group.add_argument("--bayes", action="store_true", help="posterior intervals")
    default = f" (default: {replicates}; 0 for none)" * bool(replicates)
    group.add_argument(
        "--bootstrap", type=_whole, metavar="N", help=f"intervals from N replicates{default}"
    )
    group.add_argument("--seed", type=_whole, default=0, help="for the intervals (default: 0)")
    group.add_argument("--jobs", type=int, default=1, help="cores for --bootstrap; -1 is all")


def _add_output(command: argparse.ArgumentParser, name: str) -> None:
    output = command.add_argument_group("output")
    output.add_argument(
        "--levels", type=_level, nargs="+", default=[0.9, 0.95, 0.99, 0.995], metavar="P",
        help="confidence levels (default: 0.9 0.95 0.99 0.995)",
    )  # fmt: skip
    if name == "report":
        output.add_argument(
            "--output", default="report.html", metavar="FILE", help="(default: report.html)"
        )
        output.add_argument("--title", help="of the page")
    else:
        output.add_argument("--json", action="store_true", help="print JSON in place of text")
        output.add_argument(
            "--at", type=_pair, action="append", metavar="NAME=VALUE",
            help="the row that a regression prices; repeat it for each column",
        )  # fmt: skip
    if name != "risk":
        output.add_argument("--save", metavar="FILE", help="save the fit as JSON")
        output.add_argument("--save-posterior", metavar="FILE", help="with --bayes, as NetCDF")
    if name == "fit":
        output.add_argument("--plot", metavar="FILE", help="save an overview: .png, .pdf or .svg")


REPLICATES = 200


def make_parser() -> argparse.ArgumentParser:
    """For every command."""
    parser = argparse.ArgumentParser(
        "erlmix", description="Fit Erlang mixtures to losses, and price them.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"erlmix-dist {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    report, fit, risk = (
        commands.add_parser(name, help=text, allow_abbrev=False)
        for name, text in {
            "report": "fit a claims file, price it, and write an HTML page",
            "fit": "fit a claims file",
            "risk": "price a saved fit or posterior",
        }.items()
    )
    warm = commands.add_parser(
        "compile", help="compile now what a first run would, as for an image"
    )
    warm.add_argument("--bayes", action="store_true", help="PyMC's kernels too")
    risk.add_argument("file", help="what --save or --save-posterior wrote")
    for command, more, replicates in ((report, _add_prices, REPLICATES), (fit, _add_models, None)):
        _add_reading(command)
        more(command)
        _add_intervals(command, replicates)
    for name, command in {"report": report, "fit": fit, "risk": risk}.items():
        _add_output(command, name)
    return parser
