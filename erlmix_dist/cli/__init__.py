"""The `erlmix` command. Heavy imports wait until the arguments are parsed, so --help is instant."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from erlmix_dist.cli._parser import make_parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = sys.argv[1:] if arguments is None else arguments
    options = make_parser().parse_args(arguments)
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
            print(_commands.run(options, arguments), flush=True)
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
