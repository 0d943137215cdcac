"""The table that every format is read into, and the limits on its size."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from hmcjax.errors import FitWarning, InputError
from hmcjax.readers.cells import is_missing, is_number, readings, shown
from hmcjax.readers.headers import Header
from hmcjax.readers.questions import MissingOptions, Question

MAX_BYTES = 64_000_000
MAX_ROWS = 1_000_000
MAX_COLUMNS = 100_000
MAX_CELLS = 5_000_000
_INFINITE = 1e100  # no measurement is so large, and its square would overflow

Column = np.ndarray | Sequence[str]


def check_size(name: str, rows: int, columns: int, cells: int) -> None:
    limits = (rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns")
    for count, limit, what in (*limits, (cells, MAX_CELLS, "values")):
        if count > limit:
            raise InputError(
                f"{name} is past the limit of {limit:,} {what}. Bin the data, or save only the "
                "part that you need."
            )


def check_bytes(name: str, size: int, state: str = "") -> None:
    """Refuse a file of more than `MAX_BYTES`, as it is or in the `state` named."""
    if size > MAX_BYTES:
        raise InputError(
            f"{name} is past the limit of {MAX_BYTES // 10**6} MB{state}. Bin the data, or save "
            "only the part that you need."
        )


@dataclass
class Table:
    """Columns of floats or of text cells. `lines` gives each row's place in its source.

    `preamble` holds the title and comment lines. `notes` collects what the readers decide.
    A nested file lists its arrays in `contents`, and `remarks` are the columns made of its single
    values, which an option may overrule. The tables of one file share `warned`.
    """

    name: str
    headers: list[Header]
    columns: list[Column]
    lines: np.ndarray
    line_word: str = "row"
    separator: str = ""
    decimal: str | None = None
    preamble: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    contents: str = ""
    remarks: set[int] = field(default_factory=set)
    warned: set[str] = field(default_factory=set)

    def error(self, message: str, row: int | None = None) -> InputError:
        place = "" if row is None else f", {self.line_word} {self.lines[row]}"
        return InputError(f"{self.name}{place}: {message}")

    def ask(self, cause: str, **options: object) -> MissingOptions:
        """The error for something that these keywords of `read_trace` would settle."""
        return MissingOptions.of(self.name, [Question(cause, options)], self.contents)

    def warn(self, message: str) -> None:
        self.notes.append(message)
        if message not in self.warned:
            self.warned.add(message)
            warnings.warn(f"{self.name}: {message}", FitWarning, stacklevel=3)

    def with_columns(self, columns: list[int]) -> "Table":
        """These columns only."""
        part = replace(
            self,
            headers=[self.headers[column] for column in columns],
            columns=[self.columns[column] for column in columns],
            remarks={at for at, column in enumerate(columns) if column in self.remarks},
            notes=list(self.notes),
        )
        part._mark = self._mark
        return part

    def part(self, rows: list[int], without: int) -> "Table":
        """These rows, with one column emptied so that the others keep their numbers."""
        columns: list[Column] = [
            cells[rows] if isinstance(cells, np.ndarray) else [cells[row] for row in rows]
            for cells in self.columns
        ]
        columns[without] = np.full(len(rows), np.nan)
        part = replace(
            self,
            headers=list(self.headers),
            columns=columns,
            lines=self.lines[rows],
            notes=list(self.notes),
        )
        part._mark = self._mark  # a few rows may not show the decimal mark
        return part

    @property
    def has_header(self) -> bool:
        return any(header.text for header in self.headers)

    def label(self, *columns: int) -> str:
        texts = ((column, self.headers[column].text) for column in columns)
        return ", ".join(shown(text) if text else f"column {at + 1}" for at, text in texts)

    def listing(self) -> str:
        count = len(self.columns)
        if self.contents:
            return self.contents
        if not self.has_header:
            return f"It has {count} column(s) and no header."
        return f"Its columns are {self.label(*range(min(count, 20)))}{', …' * (count > 20)}."

    def having(self, test: Callable[[Header], object]) -> list[int]:
        """The columns whose header passes `test`."""
        return [column for column, header in enumerate(self.headers) if test(header)]

    def only(self, columns: Sequence[int], what: str, fix: str) -> int | None:
        """The one candidate for a role, or None if there is none."""
        if len(columns) > 1:
            raise self.error(f"{what} could be any of {self.label(*columns[:20])}. {fix}")
        return columns[0] if columns else None

    def find(self, wanted: str | int, argument: str) -> int:
        """The column with this heading (in any case, its unit optional), or this number from 1."""
        asked = Header.of(str(wanted))
        key = asked.text.strip("/").casefold()  # of a nested file
        for test in (
            lambda header: header.text == asked.text,
            lambda header: header.text.casefold() == asked.text.casefold(),
            lambda header: f"/{header.text}".casefold().endswith(f"/{key}"),
            lambda header: header.text.casefold().replace("/", ".") == key,
            lambda header: header.words == asked.words,
        ):
            if asked.text and not asked.text.isdecimal() and (found := self.having(test)):
                self.only(found, f"{argument} {wanted!r}", "Give the column's number, from 1.")
                return found[0]
        if asked.text.isdecimal() and 1 <= int(asked.text) <= len(self.columns):
            return int(asked.text) - 1
        raise self.error(
            f"{argument} names {wanted!r}, which is no column. {self.listing()} Give a heading, "
            "or a number counted from 1."
        )

    def texts(self, column: int) -> list[str]:
        cells = self.columns[column]
        if isinstance(cells, np.ndarray):
            return ["" if np.isnan(value) else f"{value:.15g}" for value in cells]
        return list(cells)

    def is_numeric(self, column: int) -> bool:
        cells = self.columns[column]
        if isinstance(cells, np.ndarray):
            return bool(np.isfinite(cells).any())
        filled = [cell for cell in cells[:: len(cells) // 200 + 1] if not is_missing(cell)]
        return 2 * sum(map(is_number, filled)) >= max(len(filled), 1)

    def counts_rows(self, column: int) -> bool:
        """Whether a column numbers the rows, in any order, from 0 or from 1."""
        values = np.sort(self.numbers(column))
        return values[0] in (0, 1) and bool((np.diff(values) == 1).all())

    @cached_property
    def _mark(self) -> str | None:
        """The decimal mark that the cells agree on, or None if they leave it open."""
        if self.decimal:
            return self.decimal
        texts = [cells for cells in self.columns if not isinstance(cells, np.ndarray)]
        has_comma = any("," in "".join(cells) for cells in texts)
        if not has_comma and self.separator != ";":
            return "."
        sample = (readings(cell) for cells in texts for cell in cells[:: len(cells) // 2000 + 1])
        marks = {next(iter(values)) for values in sample if len(values) == 1}
        return marks.pop() if len(marks) == 1 else None

    def numbers(self, column: int) -> np.ndarray:
        """A column as floats, with NaN where a value is missing or infinite."""
        cells = self.columns[column]
        values = cells if isinstance(cells, np.ndarray) else self._parse(column, cells)
        return np.where(np.abs(values) < _INFINITE, values, np.nan)

    def _parse(self, column: int, cells: Sequence[str]) -> np.ndarray:
        if self._mark == "." and "_" not in "".join(cells):
            try:
                return np.array(cells, dtype=np.float64)
            except ValueError:
                pass
        values, grouped = np.full(len(cells), np.nan), None
        for row, cell in enumerate(cells):
            if is_missing(cell):
                continue
            options = readings(cell)
            if not options:
                raise self.error(
                    f"{shown(cell)} in {self.label(column)} is not a number. Correct it, or "
                    "leave the cell empty to drop the row.",
                    row,
                )
            if len(set(options.values())) == 1:
                values[row] = next(iter(options.values()))
            elif self._mark is None:
                raise self.error(
                    f"{shown(cell)} could be {options[',']:g} or {options['.']:g}. Name the "
                    "decimal mark with decimal=',' or '.' (for a trace, --decimal comma or point).",
                    row,
                )
            else:
                values[row] = options[self._mark]
                if values[row] == max(options.values(), key=abs):
                    grouped = grouped or row + 1
        if grouped and not self.decimal:
            note = (
                f"{shown(cells[grouped - 1])} was read as {values[grouped - 1]:g}, because other "
                f"numbers have {self._mark!r} as their decimal mark."
            )
            if note not in self.notes:
                self.warn(note)
        return values

    def complete_rows(
        self, columns: Iterable[np.ndarray], among: np.ndarray | bool = True
    ) -> np.ndarray:
        """A mask of the rows with a value in every column. The others are counted in a warning."""
        filled = np.all([np.isfinite(values) for values in columns], axis=0)
        if not (filled & among).any():
            raise self.error(f"no row has all the values that are needed. {self.listing()}")
        dropped = self.lines[~filled & among]
        if dropped.size:
            places = ", ".join(map(str, dropped[:5])) + ", …" * (dropped.size > 5)
            self.warn(
                f"Dropped {dropped.size} of {np.sum(np.broadcast_to(among, filled.shape))} rows "
                f"for a missing or infinite value ({self.line_word} {places})."
            )
        return filled & among


def file_name(path: str | Path) -> str:
    """The name without its folders, and with any byte that is not text replaced."""
    return Path(path).name.encode(errors="replace").decode() or str(path)
