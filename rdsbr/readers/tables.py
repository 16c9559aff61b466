"""This module reads CSV tables as people save them.

It accepts any usual delimiter, decimal commas, title rows above the header, blank rows and comment rows. A number such
as 1,234 is refused unless the rest of the table shows what its mark means.
"""

import csv
import io
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..base import limits
from ..base.arrays import Array
from ..base.errors import InputError, require_known, suggestion
from .text import read_text

_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_AMBIGUOUS_NUMBER = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,234 may be a thousand or a one
_MAX_TITLE_ROWS = 50


def _clean(cell: str) -> str:
    """Return a cell in Unicode's composed form, without surrounding or zero-width spaces."""
    return unicodedata.normalize("NFC", cell).replace("\u200b", "").strip()


class CsvTable:
    """The header of a CSV table is its first row that has all the `required` column names, in any case.

    Attributes:
        names: The names of the columns, in lower case.
        rows: The cells of each row of data, by its line number.
        decimal_marks: The decimal marks that the table's unambiguous numbers use.
    """

    def __init__(self, path: Path, required: Sequence[str]) -> None:
        text = read_text(path, limits.TABLE_FILE_BYTES, [])  # a wrong guess at the encoding can only garble labels
        self.delimiter, header_line, self.names = _find_header(text, required)
        reader = csv.reader(io.StringIO(text), delimiter=self.delimiter, skipinitialspace=True, strict=False)
        self.rows: dict[int, list[str]] = {}
        try:
            for row in reader:
                cells = [_clean(cell) for cell in row]
                if reader.line_num > header_line and any(cells) and not cells[0].startswith("#"):
                    self.rows[reader.line_num] = cells + [""] * (len(self.names) - len(cells))
        except csv.Error as error:
            raise InputError(f"line {reader.line_num}: {error}. Check its quotes.") from None
        for line, cells in self.rows.items():
            if any(cells[len(self.names) :]):
                raise InputError(
                    f"line {line} has more cells than the header. With decimal commas, separate cells by semicolons."
                )
        numbers = (cell for cells in self.rows.values() for cell in cells if _NUMBER.fullmatch(cell))
        unambiguous = (cell for cell in numbers if not _AMBIGUOUS_NUMBER.fullmatch(cell))
        self.decimal_marks = {mark for cell in unambiguous for mark in ".," if mark in cell}

    def cells(self, name: str) -> dict[int, str]:
        """Return the cells of a column by their line numbers. None of them may be empty."""
        require_known([name.lower()], self.names, "column")
        if self.names.count(name.lower()) > 1:
            raise InputError(f"there are two columns '{name}'. Remove one.")
        column = self.names.index(name.lower())
        for line, cells in self.rows.items():
            if not cells[column]:
                raise InputError(f"line {line}: '{name}' is empty. Fill it in.")
        return {line: cells[column] for line, cells in self.rows.items()}

    def numbers(self, name: str) -> Array:
        """Return the cells of a column as numbers."""
        return np.array([self._number(line, name, cell) for line, cell in self.cells(name).items()])

    def positive(self, name: str, allow_zero: bool = False) -> Array:
        """Return the numbers in a column, which must be finite and positive."""
        values = self.numbers(name)
        for line, value in zip(self.rows, values.tolist(), strict=True):
            if not (0 < value < np.inf or (allow_zero and value == 0)):
                raise InputError(f"line {line}: '{name}' is {value:g}. Give a positive number.")
        return values

    def _number(self, line: int, name: str, cell: str) -> float:
        cell = cell.replace("−", "-")
        if not _NUMBER.fullmatch(cell):
            raise InputError(f"line {line}: '{name}' is '{cell:.40}'. Give a plain number, without units or grouping.")
        if _AMBIGUOUS_NUMBER.fullmatch(cell):
            mark = "," if "," in cell else "."
            if self.decimal_marks != {mark} and (self.decimal_marks or mark == "," or self.delimiter == ";"):
                raise InputError(
                    f"line {line}: '{cell}' is ambiguous, as '{mark}' may mark decimals or thousands. "
                    f"Write {cell}0 or {cell.replace(mark, '')}."
                )
        return float(cell.replace(",", "."))


def _find_header(text: str, required: Sequence[str]) -> tuple[str, int, list[str]]:
    """Return the delimiter, the line number and the column names of the first row with all the `required` names."""
    seen = []
    for line, row in enumerate(text.split("\n", _MAX_TITLE_ROWS)[:_MAX_TITLE_ROWS], 1):
        for delimiter in ",;\t|":
            cells = next(csv.reader([row[:100_000]], delimiter=delimiter, skipinitialspace=True), [])
            names = [_clean(cell).lower() for cell in cells]
            if all(name.lower() in names for name in required):
                while not names[-1]:
                    names.pop()
                return delimiter, line, names
            seen += names
    missing = next((name for name in required if name.lower() not in seen), required[0])
    near = suggestion(missing, seen).replace("Did you mean", "Is it")
    raise InputError(f"no header row has the column '{missing}'. {near if near.startswith('Is') else 'Add one.'}")
