"""Find the header and the data among the rows of a text file or a sheet."""

import re
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from hmcjax.errors import InputError
from hmcjax.readers.cells import is_number, is_text, shown
from hmcjax.readers.headers import (
    COUNT_WORDS,
    FAMILIAR,
    SIGNAL_WORDS,
    TIME_WORDS,
    UNITS,
    Header,
    unit_word,
)
from hmcjax.readers.table import Column, Table, check_size

WHITESPACE = " "
QUDI_MARK = "---- END HEADER ----"
_MOST_PREAMBLE_ROWS = 2000


class Row(NamedTuple):
    line: int
    cells: list[str]
    text: str
    is_comment: bool = False


def sample(items: Sequence, count: int = 60) -> Sequence:
    """Items from the later part, where titles and settings have ended."""
    later = items[len(items) // 2 :] if len(items) > 6 else items
    return later[:: len(later) // count + 1]


def _filled_width(cells: Sequence[str]) -> int:
    return next((at for at in range(len(cells), 0, -1) if cells[at - 1]), 0)


def _layout(name: str, rows: list[Row]) -> tuple[int, list[int]]:
    """The usual number of cells in a row of data, and the columns that hold numbers."""
    for chosen in (sample(rows), rows[:_MOST_PREAMBLE_ROWS]):
        marks = [[is_number(cell) for cell in row.cells] for row in chosen]
        least = min(2, max(map(sum, marks), default=0))
        typical = [
            (row, mark) for row, mark in zip(chosen, marks, strict=True) if sum(mark) >= least
        ]
        if least == 2:
            break
    if least == 0:
        raise InputError(f"{name} has no rows of numbers. Is it the right file?")
    width = sorted(len(row.cells) for row, _ in typical)[len(typical) // 2]
    cells = zip_longest(*(row.cells[:width] for row, _ in typical), fillvalue="")
    votes = ((sum(map(is_number, column)), sum(map(is_text, column))) for column in cells)
    return width, [at for at, (numbers, texts) in enumerate(votes) if numbers >= max(texts, 1)]


def _is_rule(row: Row) -> bool:
    """A line drawn under the header, or a row of units that gives none."""
    return not "".join(row.cells).strip("-–—:")


def _first_data_row(rows: list[Row], width: int, numeric: list[int]) -> int:
    def count(row: Row) -> tuple[int, int]:
        cells = [row.cells[at] for at in numeric if at < len(row.cells)]
        return sum(map(is_number, cells)), sum(map(is_text, cells))

    def could_be_data(row: Row) -> bool:
        numbers, texts = count(row)
        if texts == 0:
            return len(row.cells) > 1 or numbers > 0
        # A damaged first row must be reported, not taken for a title.
        if numbers > texts:
            return len(row.cells) == width
        starts_as_number = re.match(r"[+-]?[.,]?\d", row.cells[numeric[0]] if numbers else "")
        return len(row.cells) == width and bool(starts_as_number)

    def is_full(row: Row) -> bool:
        return count(row)[0] >= min(2, len(numeric)) and could_be_data(row)

    def is_header(row: Row) -> bool:
        is_words = len(row.cells) >= width and not any(map(is_number, row.cells))
        return is_words and any(Header.of(cell).familiar for cell in row.cells[:20])

    # A few rows of settings may stand above the header, and look like data.
    header = next((at for at, row in enumerate(rows[:50]) if is_header(row)), -1)
    if sum(map(is_full, rows[: header + 1])) > min(5, sum(map(is_full, rows[header + 1 : 100]))):
        header = -1
    start = next((at for at in range(header + 1, len(rows)) if is_full(rows[at])), 0)
    while start and could_be_data(rows[start - 1]) and not _is_rule(rows[start - 1]):
        start -= 1
    if 0 <= header == start - 2 and len(rows[header].cells) == width and all(rows[header].cells):
        between = rows[start - 1]
        if len(between.cells) == width and count(between)[0] and not _is_units_row(between.cells):
            return start - 1
    return start


def _join_units(tokens: list[str]) -> list[str]:
    """Headings split at spaces, with `tau (us)`, `tau / us` and `tau us` made whole again."""
    names: list[str] = []
    for token in tokens:
        last = names[-1] if names else ""
        is_open = last.endswith(("/", " in")) or sum(map(last.count, "([")) > sum(
            map(last.count, ")]")
        )
        is_unit = (
            token.startswith(("(", "[", "/"))
            or token == "in"
            or (len(token) > 1 and unit_word(token) in UNITS)
        )
        if names and (is_open or is_unit):
            names[-1] += " " + token
        else:
            names.append(token)
    return names


def _familiar(names: list[str]) -> int:
    return sum(Header.of(name).familiar for name in names)


def _is_title(names: list[str]) -> bool:
    """Whether words that happen to be as many as the columns read as prose."""
    if names[0].endswith(":") or {"vs", "vs.", "versus", "of", "at", "for", "the"} & {*names}:
        return True
    headers = [Header.of(name) for name in names[:20]]
    known = [at for at, head in enumerate(headers) if head.familiar or head.key() in ("x", "y")]
    if len(names) != 2 or len(known) != 1 or not all(map(str.isalpha, names)):
        return False
    # "Coherence trace" and "Measured tau" would swap the columns.
    return headers[0].says(SIGNAL_WORDS | COUNT_WORDS) or headers[1].says(TIME_WORDS)


def _headings(row: Row, width: int, separator: str) -> list[str] | None:
    """The row as one heading for each column, if it can be read so."""
    splits = [row.cells]
    if separator == WHITESPACE or row.is_comment:
        text = re.sub(r"^(columns?|fields)\s*[:=]\s*", "", row.text.strip(), flags=re.I)
        marks = (r"\s*\t\s*", r"\s*[,;]\s*", r"\s{2,}")
        splits = [*(re.split(mark, text) for mark in marks), _join_units(row.cells)]
        splits.append(_join_units(text.split()))
        if not any(cell.startswith(("(", "[")) for cell in row.cells):
            splits.append(row.cells)
    for names in splits:
        filled = _filled_width(names)
        spare = separator != WHITESPACE and not row.is_comment  # columns that are left empty
        fits = len(names) == width or filled == width or (spare and filled > width)
        if fits and sum(map(bool, names)) >= min(2, width) and not any(map(is_number, names[1:])):
            if names == row.text.split() and " ".join(names) in row.text and _is_title(names):
                return None
            return [name.strip("\"'") for name in names[: max(width, filled)]]
    return None


def _is_units_row(names: list[str]) -> bool:
    units = [unit_word(name.strip("()[]")) for name in names if name]
    has_numbers = any(is_number(name) and name != "1" for name in names)  # 1 is "no unit"
    has_names = any(Header.of(name).says(FAMILIAR - {"t"}) for name in names[:20])
    return any(unit in UNITS - {"t", "a"} for unit in units) and not (has_numbers or has_names)


def _find_header(above: list[Row], width: int, separator: str) -> list[str] | None:
    """The nearest row of familiar headings, or else the nearest that fits, with its units row."""
    units: list[str] = []
    fitting: list[tuple[bool, bool, int, list[str]]] = []
    for row in above[:-50:-1]:
        if not units and not fitting and len(row.cells) <= width and _is_units_row(row.cells):
            units = ["" if cell in ("1", "-") else cell.strip("()[]") for cell in row.cells]
        elif names := _headings(row, width, separator):
            familiar = _familiar(names)
            if row.is_comment and not familiar and re.search(r"\s\d", " ".join(names)):
                continue  # "run 12, 401 G" is a remark
            fitting.append((not familiar, row.is_comment, len(fitting), names))
    if not fitting and not units:
        return None
    names = min(fitting)[-1] if fitting else [""] * width
    pairs = zip_longest(names, units, fillvalue="")
    return [f"{name} ({unit})".strip() if unit else name for name, unit in pairs]


def _unmatched_header(name: str, last: Row, data: list[Row], width: int) -> list[str] | None:
    """Headings that are fewer or more than the columns: an error, unless the rest is plain."""
    names = last.cells[: _filled_width(last.cells)]
    if _familiar(names) < 2 or any(map(is_number, names)):
        return None
    if all(_filled_width(row.cells) <= len(names) <= width for row in data):
        return names
    raise InputError(
        f"{name}: the header on line {last.line} has {len(names)} names, but the rows have "
        f"{width} values. Give each column one name. If commas are both the separator and the "
        "decimal mark, save the file with semicolons or tabs between the columns."
    )


def _header_beside_row_numbers(
    above: list[Row], data: list[Row], width: int, separator: str
) -> list[str] | None:
    """R and pandas print row numbers without a heading, and the heading # reads as a comment."""
    numbers = [str(at) for at in range(len(data) + 1)]
    if [row.cells[0] for row in data] not in (numbers[1:], numbers[:-1]):
        return None
    names = _find_header(above, width - 1, separator)
    return ["", *names] if names and _familiar(names) >= 2 else None


def _is_footer(row: Row, numeric: list[int]) -> bool:
    if "".join(row.cells[:1]).lower().rstrip(":") in ("total", "sum", "mean", "average"):
        return True
    first = row.cells[numeric[0]] if numeric[0] < len(row.cells) else "end"
    is_word = is_text(first) and not re.match(r"[+-]?[.,]?\d", first)
    return is_word or (is_text("".join(row.cells[:1])) and not any(map(is_number, row.cells)))


def _turned(rows: list[Row]) -> list[Row]:
    """A few long rows of numbers, as `savetxt([tau, signal])` writes, turned into columns."""
    long = [row for row in rows if not row.is_comment and len(row.cells) > 12]
    if not 2 <= len(long) <= 5 or any(is_text(cell) for row in long for cell in row.cells[1:]):
        return rows
    turned = zip_longest(*(row.cells for row in long), fillvalue="")
    above = [Row(0, [], row.text, True) for row in rows if row.line < long[0].line]
    return above + [Row(at + 1, list(cells), "") for at, cells in enumerate(turned)]


def table_from_rows(name: str, given: list[Row], separator: str, line_word: str) -> Table:
    """The table in these rows, none of which is empty."""
    widths = [len(row.cells) for row in given if not row.is_comment]
    check_size(name, len(widths), max(widths, default=0), len(widths) * max(widths, default=0))
    every = _turned(given)
    rows = [row for row in every if not row.is_comment]
    width, numeric = _layout(name, rows)
    if not numeric:
        raise InputError(f"{name} has no column of numbers. Is it the right file?")
    start = _first_data_row(rows, width, numeric)
    if start + 1 < len(rows) and rows[start].cells == ["", *map(str, range(width - 1))]:
        start += 1  # pandas numbers the columns of a frame that has no names
    above = [row for row in every if row.line < rows[start].line and not _is_rule(row)]
    data, footer = rows[start:], []
    while len(data) > 1 and _is_footer(data[-1], numeric):
        footer.append(data.pop())
    repeated = {row.text for row in rows[:start]} - {""}  # files joined end to end
    data = [row for row in data if row.text not in repeated]

    names = _find_header(above, width, separator)
    numbered = None
    if _familiar(names or []) < 2:
        numbered = _header_beside_row_numbers(above, data, width, separator)
    names = numbered or names
    # qudi's CSV files name three of five columns. Its own reader names the rest.
    if names is None and start and not any(QUDI_MARK in row.text.upper() for row in above):
        names = _unmatched_header(name, rows[start - 1], data, width)
    names = names or [""] * width
    for row in data:
        if len(row.cells) > len(names) and any(row.cells[len(names) :]):
            raise InputError(
                f"{name}, {line_word} {row.line}: {shown(row.text)} has {_filled_width(row.cells)} "
                f"values where {len(names)} are expected. Correct the row, or start it with #."
            )
        if len(row.cells) < len(names):
            if separator == WHITESPACE:
                row.cells.clear()  # nothing shows which value is the missing one
            row.cells.extend([""] * (len(names) - len(row.cells)))
    columns: list[Column] = list(zip(*(row.cells for row in data), strict=False))
    table = Table(
        name,
        [Header.of(text) for text in names],
        columns[: len(names)],
        np.array([row.line for row in data]),
        line_word if every is given else "column",
        separator,
        preamble=[row.text for row in above],
    )
    if numbered:
        table.warn("The first column has no heading and counts the rows, so it is not used.")
    if footer:
        table.warn(
            f"Ignored {len(footer)} row(s) of text at the end, from {shown(footer[-1].text)}."
        )
    return table
