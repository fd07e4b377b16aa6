"""Atomic writes."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def writable_target(path: str | os.PathLike[str]) -> Path:
    """Check that a path can name a file, or raise an OSError that says what is in the way.

    Returns
    -------
    Path
        Where a write to `path` would land: absolute, with links followed.
    """
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, "This is a folder, not a file", str(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "The folder does not exist", str(path))
    if target.exists() and not target.is_file():
        raise OSError(errno.EINVAL, "This is not a regular file", str(path))
    return target


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Write a file completely or not at all.

    Yields
    ------
    Path
        A temporary path beside `path`, which takes its place only if the block succeeds.
    """
    target = writable_target(path)
    temporary = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def writable_folder(path: str | os.PathLike[str]) -> Path:
    """Refuse a folder that could not be made or written to.

    Returns
    -------
    pathlib.Path
        Its absolute path. It is not made yet.
    """
    folder = Path(path).expanduser().resolve()
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{path} is a file, and not a folder.")
    writable_target(folder / "any.csv" if folder.exists() else folder)
    return folder


def as_typed(text: str) -> str:
    """A path or an argument as the user typed it. In an ASCII locale Python leaves it undecoded.

    Returns
    -------
    str
        Text that can be compared with a file's, and written as UTF-8.
    """
    return text.encode("utf-8", "surrogateescape").decode("utf-8", "replace")
