"""The command's arguments."""

import argparse
from argparse import _ArgumentGroup  # for annotations: argparse has no public name for it

from erlmix_dist._support.version import __version__
from erlmix_dist.cli import _values

REPORT_REPLICATES = 200  # of the bootstrap, as for `erlmix_dist.report`


def make_parser() -> argparse.ArgumentParser:
    """The parser of every command. It stores the chosen command's name as `command`."""
    parser = argparse.ArgumentParser(
        "erlmix", description="Fit Erlang mixtures to losses, and price them.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"erlmix-dist {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    report = commands.add_parser(
        "report", help="fit a claims file, price it, and write an HTML page", allow_abbrev=False
    )
    _add_reading(report)
    _add_prices(report)
    rating = report.add_argument_group("rating factors (default: one distribution for all claims)")
    _add_regression(rating)
    _add_at(rating, "a row to price: repeat it for each column, and again for more rows")
    _add_intervals(report, default_replicates=REPORT_REPLICATES)
    _add_report_output(report)

    fit = commands.add_parser("fit", help="fit a claims file", allow_abbrev=False)
    _add_reading(fit)
    _add_models(fit)
    _add_intervals(fit, default_replicates=None)
    _add_fit_output(fit)

    risk = commands.add_parser("risk", help="price a saved fit or draws", allow_abbrev=False)
    risk.add_argument("file", help="what --save, --save-bootstrap or --save-posterior wrote")
    _add_printing(_output_group(risk))

    warm = commands.add_parser(
        "compile", help="compile now what a first run would, as for an image"
    )
    warm.add_argument("--bayes", action="store_true", help="PyMC's kernels too")
    return parser


def _add_reading(command: argparse.ArgumentParser) -> None:
    """The claims file, and the options of `read_claims` under the same names."""
    command.add_argument(
        "file",
        help="CSV, xlsx, Parquet or a folder of it, perhaps in gzip or zip, up to 500 MB; "
        "- is standard input",
    )
    _add_columns(command)
    _add_row_choice(command)
    _add_file_format(command)


def _add_columns(command: argparse.ArgumentParser) -> None:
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
        data.add_argument(f"--{name}", type=_values.number_or_name, metavar="X", help=text)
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
    data.add_argument("--date", metavar="NAME", help="dates or years, for a trend and the count")
    data.add_argument("--index", metavar="FILE", help="years and values, in place of --trend")
    data.add_argument("--to-year", type=float, metavar="YEAR", help="for --trend or --index")


def _add_row_choice(command: argparse.ArgumentParser) -> None:
    rows = command.add_argument_group("which rows")
    rows.add_argument(
        "--where",
        type=_values.name_and_value,
        action="append",
        metavar="NAME=VALUE",
        help="keep only these; repeat it for more values or more columns",
    )
    rows.add_argument(
        "--drop-missing",
        action="store_true",
        help="leave out rows with no amount, date or covariate",
    )
    rows.add_argument("--drop-negative", action="store_true", help="leave out amounts below 0")
    rows.add_argument("--drop-zeros", action="store_true", help="leave out amounts of 0")
    for flag, text in {
        "--skip-lines": "lines that are not losses",
        "--keep-lines": "lines that look like totals, headers or slips, but are right",
    }.items():
        rows.add_argument(
            flag,
            type=_values.whole_number,
            nargs="+",
            action="extend",
            default=[],
            metavar="N",
            help=text,
        )


def _add_file_format(command: argparse.ArgumentParser) -> None:
    file = command.add_argument_group("the file, where it does not settle these itself")
    file.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    file.add_argument("--delimiter", metavar="CHAR", help="one character, or 'tab'")
    file.add_argument("--encoding", help="such as cp1250")
    file.add_argument("--sheet", help="the sheet of a workbook")
    file.add_argument("--member", metavar="NAME", help="the file in a zip archive")
    file.add_argument(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="with no header, columns are called 1, 2 and so on",
    )


def _add_models(fit: argparse.ArgumentParser) -> None:
    model = fit.add_argument_group("the model (default: an Erlang mixture with one scale)")
    model.add_argument("--auto", action="store_true", help="choose it all: the recommended fit")
    model.add_argument("--splice", action="store_true", help="add a generalised Pareto tail")
    model.add_argument(
        "--threshold",
        type=_values.threshold,
        help="where that tail starts: a number, stable or auto (default)",
    )
    model.add_argument("--scales", choices=["common", "separate"], help="one for each component?")
    model.add_argument(
        "--point-masses",
        type=_values.number_or_name,
        nargs="+",
        metavar="X",
        help="amounts with a probability of their own, or auto",
    )
    _add_regression(model)


def _add_regression(model: _ArgumentGroup) -> None:
    model.add_argument("--formula", help="a regression on columns, like 'year + C(region)'")
    model.add_argument(
        "--credibility",
        action="append",
        default=[],
        metavar="NAME",
        help="for --formula: pull this column's levels together; repeat it for more",
    )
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
        "--layer",
        type=_values.layer,
        action="append",
        default=[],
        metavar="'LIMIT xs ATTACHMENT'",
        help="repeat it for a tower. Annual terms follow inside the quotes: "
        "aggregate-deductible=10 aggregate-limit=90 reinstatements=100%%,50%% (or =none)",
    )
    count = prices.add_mutually_exclusive_group()
    count.add_argument("--count", type=float, metavar="MEAN", help="losses a year, as Poisson")
    count.add_argument("--years", type=float, help="years in the file, to work the count out")
    count.add_argument(
        "--exposure", metavar="FILE", help="years and exposures, for the count that --date gives"
    )
    prices.add_argument(
        "--next-exposure", type=float, metavar="X", help="(default: the latest year's)"
    )
    prices.add_argument(
        "--count-variance", type=float, metavar="V", help="above --count: negative binomial"
    )
    prices.add_argument(
        "--factor-limits", type=float, nargs="+", metavar="X", help="for the limit factors"
    )


def _add_intervals(command: argparse.ArgumentParser, default_replicates: int | None) -> None:
    group = command.add_argument_group("the tail and the intervals")
    xi_penalty = group.add_mutually_exclusive_group()
    xi_penalty.add_argument(
        "--no-xi-penalty",
        dest="xi_penalty",
        action="store_false",
        help="do not pull an automatic fit's xi towards 0.4",
    )
    xi_penalty.add_argument(
        "--xi-penalty",
        type=float,
        nargs=2,
        metavar=("CENTRE", "SD"),
        default=True,
        help="pull it towards your own view instead",
    )
    group.add_argument("--bayes", action="store_true", help="posterior intervals")
    bootstrap_help = "intervals from N replicates"
    if default_replicates:
        bootstrap_help += f" (default: {default_replicates}; 0 for none)"
    group.add_argument("--bootstrap", type=_values.whole_number, metavar="N", help=bootstrap_help)
    group.add_argument(
        "--seed", type=_values.whole_number, default=0, help="for the intervals (default: 0)"
    )
    group.add_argument("--jobs", type=int, default=1, help="cores for --bootstrap; -1 is all")


def _add_report_output(report: argparse.ArgumentParser) -> None:
    output = _output_group(report)
    output.add_argument(
        "--output", default="report.html", metavar="FILE", help="(default: report.html)"
    )
    output.add_argument("--title", help="of the page")
    output.add_argument("--unit", help="of the amounts, such as 'million DKK'")
    output.add_argument("--tables", metavar="FOLDER", help="write each table there as CSV")
    _add_saving(output)


def _add_fit_output(fit: argparse.ArgumentParser) -> None:
    output = _output_group(fit)
    _add_printing(output)
    _add_saving(output)
    output.add_argument("--plot", metavar="FILE", help="save an overview: .png, .pdf or .svg")


def _output_group(command: argparse.ArgumentParser) -> _ArgumentGroup:
    """A new group of options, with the one that every command's output has."""
    output = command.add_argument_group("output")
    output.add_argument(
        "--levels",
        type=_values.confidence_level,
        nargs="+",
        default=[0.9, 0.95, 0.99, 0.995],
        metavar="P",
        help="confidence levels (default: 0.9 0.95 0.99 0.995)",
    )
    return output


def _add_printing(output: _ArgumentGroup) -> None:
    output.add_argument("--json", action="store_true", help="print JSON in place of text")
    _add_at(output, "the row that a regression prices; repeat it for each column")


def _add_at(group: _ArgumentGroup, text: str) -> None:
    group.add_argument(
        "--at", type=_values.name_and_value, action="append", metavar="NAME=VALUE", help=text
    )


def _add_saving(output: _ArgumentGroup) -> None:
    output.add_argument("--save", metavar="FILE", help="save the fit as JSON")
    output.add_argument("--save-bootstrap", metavar="FILE", help="save the replicates as JSON")
    output.add_argument("--save-posterior", metavar="FILE", help="with --bayes, as NetCDF")
