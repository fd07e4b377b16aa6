"""A checksum of all the source that a compiled function may depend on.

numba copies the functions and the constants that a kernel uses into its machine code, but renews
its cache only when the kernel's file changes. A stamp covers the other files.
"""

import ast
import inspect
import sys
import zlib
from functools import cache
from importlib.util import resolve_name


@cache
def stamp(module: str) -> str:
    """A checksum of a module and of all that it imports from its package, directly or not.

    Returns
    -------
    str
        Eight hexadecimal digits, which change when the text of any of those files does.
    """
    found = {module}
    unread = [module]
    while unread:
        new = _imports(unread.pop()) - found
        found |= new
        unread.extend(new)
    text = "".join(_source(name) for name in sorted(found))
    return f"{zlib.crc32(text.encode()):08x}"


@cache
def _source(module: str) -> str:
    try:
        return inspect.getsource(sys.modules[module])
    except (OSError, TypeError):  # an empty file, or none
        return ""


@cache
def _imports(module: str) -> frozenset[str]:
    """The modules of the same package that a module's unindented import statements name.

    The statements are read, because an imported constant does not remember where it came from.
    """
    names = []
    for statement in ast.parse(_source(module)).body:
        if isinstance(statement, ast.Import):
            names += [alias.name for alias in statement.names]
        elif isinstance(statement, ast.ImportFrom):
            written = "." * statement.level + (statement.module or "")
            origin = resolve_name(written, sys.modules[module].__package__)
            names.append(origin)
            # In `from a import b`, b may be a module too.
            names += [f"{origin}.{alias.name}" for alias in statement.names]
    package = module.partition(".")[0]
    in_package = [name for name in names if name.partition(".")[0] == package]
    return frozenset(name for name in in_package if name in sys.modules)
