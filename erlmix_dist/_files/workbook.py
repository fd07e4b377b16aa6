"""The rows of an xlsx workbook, with nothing that holds a value passing for an empty cell."""

import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import Any

_FORMULA, _MERGE = re.compile(rb"<(\w+:)?f[ >]"), re.compile(rb"<(\w+:)?mergeCell ")


class Workbook:
    """Stored values. Formulas and merges are slower to read, so it first looks for any."""

    def __init__(self, content: bytes, check_size: Callable[[int, str], None]) -> None:
        try:
            archive = zipfile.ZipFile(io.BytesIO(content))
            check_size(
                sum(item.file_size for item in archive.infolist()), "The workbook, unpacked,"
            )
            sheets = [archive.read(name) for name in archive.namelist() if "worksheets/" in name]
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
            raise ValueError(f"The workbook is damaged: {error}.") from None
        self._values = _load(content, read_only=not any(map(_MERGE.search, sheets)), data_only=True)
        computed = any(map(_FORMULA.search, sheets))
        self._formulas = _load(content, read_only=True, data_only=False) if computed else None
        self.titles = [page.title for page in self._values.worksheets]

    def rows(self, title: str) -> Iterator[tuple[int, list[Any]]]:
        """Each row's number and values."""
        page = self._values[title]
        covered = {
            (row, area.min_col): "(merged with the cell above)"
            for area in getattr(getattr(page, "merged_cells", None), "ranges", ())
            for row in range(area.min_row + 1, area.max_row + 1)
        }
        try:
            formulas = iter(()) if self._formulas is None else _cells(self._formulas[title])
            for line, cells in enumerate(_cells(page), start=1):
                values = [covered.get((line, i + 1), cell.value) for i, cell in enumerate(cells)]
                for i, source in enumerate(next(formulas, ())[: len(cells)]):
                    # A formula whose result is empty text has the type "str", not "n".
                    if source.data_type == "f" and values[i] is None and cells[i].data_type == "n":
                        values[i] = "(a formula with no saved result)"
                yield line, values
        except Exception as error:  # openpyxl lets every kind of parser error through
            raise ValueError(f"Sheet {title!r} is damaged: {error}.") from None


def _cells(page: Any) -> Iterator[Any]:
    if hasattr(page, "reset_dimensions"):
        page.reset_dimensions()  # some programs declare a smaller range than they fill
    return iter(page.iter_rows(min_row=1, min_col=1))


def _load(content: bytes, **options: bool) -> Any:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
            return openpyxl.load_workbook(io.BytesIO(content), **options)
    except Exception as error:
        raise ValueError(f"This is not a readable xlsx workbook: {error}.") from None
