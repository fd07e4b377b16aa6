"""A progress bar that stays out of logs and pipes."""

from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

T = TypeVar("T")


def track(items: Iterable[T], total: int, label: str, show: bool) -> Iterable[T]:
    """Show a bar on standard error, if `show` and that is a terminal or a notebook.

    Returns
    -------
    iterable
        The same items.
    """
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    if not (show and (console.is_terminal or console.is_jupyter)):
        return items
    return progress.track(items, label, total=total, console=console, transient=True)


def working(label: str, *, show: bool = True) -> AbstractContextManager[object]:
    """A spinner on standard error, if `show` and that is a terminal or a notebook.

    Returns
    -------
    context manager
        The spinner turns while it is open.
    """
    from rich.console import Console

    console = Console(stderr=True)
    if not (show and (console.is_terminal or console.is_jupyter)):
        return nullcontext()
    return console.status(label)


def announce(text: str) -> None:
    """A line on standard error, if that is a terminal or a notebook."""
    from rich.console import Console

    console = Console(stderr=True)
    if console.is_terminal or console.is_jupyter:
        console.print(text)
