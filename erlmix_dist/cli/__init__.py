"""The `erlmix` command. Heavy imports wait until the arguments are parsed, so --help is instant."""

import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

from erlmix_dist._support.writing import as_typed
from erlmix_dist.cli._parser import make_parser

_SUCCEEDED = 0
_FAILED = 1
_INTERRUPTED = 130  # what a shell reports after Ctrl-C

# The options that name files, which must stay as the operating system gave them.
_PATHS = {
    "file",
    "index",
    "exposure",
    "output",
    "plot",
    "save",
    "save_bootstrap",
    "save_posterior",
    "tables",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or else with those of the process.

    Returns
    -------
    int
        The exit status: 0 for success, 1 for an error, and 130 if interrupted. Arguments that
        cannot be parsed raise `SystemExit` with status 2.
    """
    if arguments is None:
        arguments = sys.argv[1:]
    if isinstance(sys.stdout, io.TextIOWrapper):  # the locale may lack some of a name's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    as_given = make_parser().parse_args(arguments)
    arguments = [as_typed(argument) for argument in arguments]
    options = make_parser().parse_args(arguments)
    for name in _PATHS & vars(options).keys():
        setattr(options, name, getattr(as_given, name))
    try:
        _run_and_print(options, arguments)
    except BrokenPipeError:  # the reader, such as head, has had enough
        # Otherwise Python would fail again, when it flushes standard output on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error
        print(f"erlmix: error: {cause}", file=sys.stderr)
        return _FAILED
    except (ValueError, MemoryError) as error:
        print(f"erlmix: error: {str(error) or 'out of memory'}", file=sys.stderr)
        return _FAILED
    except KeyboardInterrupt:
        print("erlmix: interrupted", file=sys.stderr)
        return _INTERRUPTED
    return _SUCCEEDED


def _run_and_print(options: Namespace, arguments: Sequence[str]) -> None:
    """The result goes to standard output, and each distinct warning to standard error."""
    printed: set[str] = set()

    def print_once(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in printed:
            printed.add(str(message))
            print(f"erlmix: warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = print_once
        warnings.simplefilter("ignore", FutureWarning)  # other libraries' plans
        warnings.filterwarnings("ignore", ".*BLAS installation")
        from erlmix_dist._support.warnings import ErlmixWarning
        from erlmix_dist.cli import _commands

        warnings.simplefilter("always", ErlmixWarning)
        print(_commands.run(options, arguments), flush=True)
