"""Text files: their encoding, comments and separator."""

import codecs
import csv
import re

from hmcjax.errors import InputError
from hmcjax.readers.cells import is_missing, is_number
from hmcjax.readers.grid import WHITESPACE, Row, sample, table_from_rows
from hmcjax.readers.table import Table, check_size

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = ("\t", ";", "|", WHITESPACE, ",")  # the earlier one wins a tie
# A spreadsheet's #N/A or #DIV/0! may start a row of data.
_COMMENT = re.compile(r'\s*"?(?:#(?!N/A|NV\b|[A-Z/0]+!)|%|//|!)+ ?')
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060]")

_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}


def decode(name: str, content: bytes) -> str:
    """The file's text. Digits are the same in all code pages, so only headings can suffer."""
    encoding = next((kind for mark, kind in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    head = content[:2000]
    if encoding is None and 3 * head.count(0) > len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Byte by byte, as a UTF-8 file may have been edited in Windows-1252.
        text = content.decode(encoding or "utf-8", "replace" if encoding else "surrogateescape")
        text = text.translate(_WINDOWS_1252)
    text = text.rstrip("\x00\x1a")
    if re.search(r"[\x00-\x08]", text[:100_000]):
        raise InputError(
            f"{name} holds control characters, so it is not a text table. Nor is it an Excel, "
            "NumPy, MATLAB, HDF5 or netCDF file. Unpack it if it is compressed, or save it as CSV."
        )
    return text if text.isascii() else _INVISIBLE.sub("", text)


def _split(line: str, separator: str) -> list[str]:
    if '"' in line:
        line = " ".join(line.split()) if separator == WHITESPACE else line
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = line.split(separator)
        return [cell.strip() for cell in cells]
    if separator == WHITESPACE:
        return line.split()
    return [cell.strip() for cell in line.split(separator)]


def _separator(lines: list[str]) -> str:
    """The separator that leaves the largest share of the cells as numbers."""

    def score(separator: str) -> float:
        total = 0.0
        for line in sample(lines):
            cells = _split(line[:2000], separator)
            filled = [cell for cell in cells if not is_missing(cell)]
            if len(cells) > 1 and filled:
                total += sum(map(is_number, filled)) / len(filled)
        return total

    scores = {separator: score(separator) for separator in _SEPARATORS}
    # A comma splits a decimal too, so a separator that can be nothing else needs less support.
    for separator in _SEPARATORS[1:3]:
        scores[separator] *= 2
    best = max(scores, key=scores.__getitem__)
    if best == "\t":
        rows = [_split(line, best) for line in sample(lines)]
        if len({len(row) for row in rows}) > 1 and len({sum(map(bool, row)) for row in rows}) == 1:
            return WHITESPACE  # tabs that only line the columns up
    return best


def _join_quoted(lines: list[str]) -> None:
    """Put a quoted cell that holds line breaks back on its first line."""
    for at, line in enumerate(lines):
        if (
            line.count('"') % 2
            and not _COMMENT.match(line)
            and re.search(r'(^|[,;\t])"[^"]*$', line)
        ):
            ends = [end for end in range(at + 1, min(at + 5, len(lines))) if '"' in lines[end]]
            if ends and lines[ends[0]].count('"') % 2:
                lines[at] = " ".join(lines[at : ends[0] + 1])
                lines[at + 1 : ends[0] + 1] = [""] * (ends[0] - at)


def read_text(name: str, text: str) -> Table:
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    check_size(name, text.count("\n") - 1, 0, max(map(text.count, ",;\t|")))
    lines = text.split("\n")
    if '"' in text:
        _join_quoted(lines)
    comments = {at: found.end() for at, line in enumerate(lines) if (found := _COMMENT.match(line))}
    if "#" in text:
        lines = [
            line if at in comments or '"' in line else re.sub(r"(?<=\d)\s{1,80}#\s.*", "", line)
            for at, line in enumerate(lines)
        ]
    content = [line for at, line in enumerate(lines) if at not in comments and line.strip()]
    if not content:
        raise InputError(f"{name} is empty: it has no rows of data.")
    separator = _separator(content)
    rows, count = [], 0
    for at, line in enumerate(lines):
        line = line[comments.get(at, 0) :]
        cells = _split(line, separator)
        if any(cells):
            rows.append(Row(at + 1, cells, line, at in comments))
            check_size(name, 0, 0, count := count + len(cells))
    return table_from_rows(name, rows, separator, "line")
