"""The sheets of an .xlsx workbook, as text."""

import io
import re
import zipfile
from collections.abc import Callable
from typing import Any

from ...errors import ModelError, suggestion

FORMULA = "\0formula"  # stands for a formula whose result was never saved
_NO_RESULT = re.compile(rb"</f>\s*(?:<v\s*/>|<v>\s*</v>|</c>)")


def sheets(
    data: bytes, name: str, wanted: str | None, megabytes: int, check_size: Callable[..., None]
) -> dict[str, list[list[str]]]:
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(item.file_size for item in archive.infolist()) > megabytes * 1e6:
            raise ModelError(f"{name} unpacks to more than the limit of {megabytes} MB.")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        if wanted is not None and wanted not in book.sheetnames:
            raise ModelError(
                f'{name} has no sheet "{wanted}". {suggestion(wanted, book.sheetnames)}'
            )
        found = {
            sheet.title: _rows(sheet, name, check_size)
            for sheet in book.worksheets
            if wanted in (None, sheet.title)
        }
        pages = (item for item in archive.namelist() if "worksheets/" in item)
        if any(_NO_RESULT.search(archive.read(page)) for page in pages):
            formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
            for title, rows in found.items():
                _mark_formulas(rows, formulas[title], book[title])
        return found
    except ModelError:
        raise
    except Exception as error:  # A damaged workbook can fail in any of openpyxl's layers.
        raise ModelError(f"{name} is not a readable .xlsx workbook: {error}.") from None


def _rows(sheet: Any, name: str, check_size: Callable[..., None]) -> list[list[str]]:
    sheet.reset_dimensions()  # Some writers state a size that is too small.
    rows, width = [], 1
    for row in sheet.iter_rows(values_only=True):
        rows.append(["" if cell is None else str(cell) for cell in row])
        check_size(len(rows), width := max(width, len(row)), name)
    return [row + [""] * (width - len(row)) for row in rows or [[]]]


def _mark_formulas(rows: list[list[str]], formulas: Any, results: Any) -> None:
    formulas.reset_dimensions()
    for row, written, saved in zip(rows, formulas.iter_rows(), results.iter_rows(), strict=False):
        for i, (cell, result) in enumerate(zip(written, saved, strict=False)):
            # A formula that gave an empty text is saved as one, and is a plain gap.
            if cell.data_type == "f" and not row[i] and result.data_type == "n":
                row[i] = FORMULA
