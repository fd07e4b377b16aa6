"""The `erlmix` command. Heavy imports wait until the arguments are parsed, so --help is instant."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from erlmix_dist._support.version import __version__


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


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "erlmix", description="Fit Erlang mixtures to losses, and price them.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"erlmix-dist {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser("fit", help="fit a claims file", allow_abbrev=False)
    risk = commands.add_parser("risk", help="price a saved fit or posterior", allow_abbrev=False)
    fit.add_argument("file", help="a CSV, TSV or xlsx file of up to 500 MB")
    risk.add_argument("file", help="what --save or --save-posterior wrote")

    data = fit.add_argument_group("the data (X is a number or a column's name)")
    data.add_argument(
        "--column", required=True, metavar="NAME", help="the amounts, from the ground up"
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
        "censored": "flags, true where the amount is only a lower bound",
        "uncensored": "flags, true where the amount is complete",
        "right": "right ends of bands, whose left ends are in --column",
    }.items():
        data.add_argument(f"--{name}", metavar="NAME", help=text)

    file = fit.add_argument_group("the file, where it does not settle these itself")
    file.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    file.add_argument("--delimiter", metavar="CHAR", help="one character, or 'tab'")
    file.add_argument("--encoding", help="such as cp1250")
    file.add_argument("--sheet", help="the sheet of a workbook")
    for name, text in {
        "skip": "are not losses",
        "keep": "look like totals, but are losses",
    }.items():
        lines: dict[str, Any] = {"type": _whole, "nargs": "+", "action": "extend", "default": []}
        file.add_argument(f"--{name}-lines", metavar="N", help=f"lines that {text}", **lines)

    model = fit.add_argument_group("the model")
    model.add_argument("--splice", action="store_true", help="add a generalised Pareto tail")
    model.add_argument("--threshold", type=float, help="where that tail starts (default: chosen)")
    model.add_argument("--bayes", action="store_true", help="add posterior intervals")
    model.add_argument(
        "--bootstrap", type=_whole, metavar="N", help="add intervals from N replicates"
    )
    model.add_argument("--seed", type=_whole, default=0, help="for the intervals (default: 0)")
    model.add_argument("--jobs", type=int, default=1, help="cores for --bootstrap; -1 is all")

    for command in (fit, risk):
        output = command.add_argument_group("output")
        output.add_argument(
            "--levels", type=_level, nargs="+", default=[0.9, 0.95, 0.99, 0.995], metavar="P",
            help="confidence levels (default: 0.9 0.95 0.99 0.995)",
        )  # fmt: skip
        output.add_argument("--json", action="store_true", help="print JSON in place of text")
        if command is fit:
            output.add_argument("--save", metavar="FILE", help="save the fit as JSON")
            output.add_argument("--save-posterior", metavar="FILE", help="with --bayes, as NetCDF")
            output.add_argument(
                "--plot", metavar="FILE", help="save an overview: .png, .pdf or .svg"
            )
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parser().parse_args(arguments)
    said: set[str] = set()

    def say(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            print(f"erlmix: warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = say
            warnings.simplefilter("ignore", FutureWarning)  # other libraries' plans
            warnings.filterwarnings("ignore", ".*BLAS installation")
            from erlmix_dist._support.warnings import ErlmixWarning
            from erlmix_dist.cli import _commands

            warnings.simplefilter("always", ErlmixWarning)
            print(_commands.run(options), flush=True)
    except BrokenPipeError:  # the reader, such as head, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error
        print(f"erlmix: error: {cause}", file=sys.stderr)
        return 1
    except (ValueError, MemoryError) as error:
        print(f"erlmix: error: {str(error) or 'out of memory'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("erlmix: interrupted", file=sys.stderr)
        return 130
    return 0
