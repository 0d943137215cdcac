"""Open whatever the user gives as a table. A file's content decides its format, not its name."""

import io
import os
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hmcjax.errors import InputError
from hmcjax.readers.arrays import cell_text, table_from_columns, table_from_object
from hmcjax.readers.grid import Row, table_from_rows
from hmcjax.readers.table import MAX_BYTES, Table, check_size, file_name
from hmcjax.readers.text import decode, read_text

_DECIMAL_MARKS = {None: None, ".": ".", "point": ".", ",": ",", "comma": ","}
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as .xlsx or CSV",
    b"\x89HDF": "an HDF5 file. Save the columns as CSV or .npz",
    b"MATLAB": "a MATLAB file. Save the columns as CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    **dict.fromkeys(
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
        "a pickle, which could run code and is never opened. Save the columns as CSV or .npz",
    ),
}


@contextmanager
def _unpacking(name: str, kind: str) -> Iterator[None]:
    """The parsers of binary formats raise errors of many types on a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if "allow_pickle" in str(error):
            raise InputError(
                f"{name} holds pickled Python objects, which could run code and are never "
                "opened. Save plain arrays of numbers, each of one length."
            ) from None
        raise InputError(f"{name} is a damaged {kind} ({error}). Save or copy it again.") from None


def _check_bytes(name: str, size: int, state: str = "") -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{name} is past the limit of {MAX_BYTES // 10**6} MB{state}. Bin the data, or save "
            "only the part that you need."
        )


def _read_bytes(path: Path) -> bytes:
    try:
        _check_bytes(file_name(path), path.stat().st_size)
        with path.open("rb") as file:
            return file.read(MAX_BYTES + 1)  # a pipe has no size
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def _read_npz(name: str, content: bytes) -> Table:
    with _unpacking(name, ".npz file"), np.load(io.BytesIO(content), allow_pickle=False) as archive:
        arrays = {key: np.squeeze(archive[key]) for key in archive.files}
    kept = {key: array for key, array in arrays.items() if array.ndim}
    if len(kept) == 1:
        table = table_from_object(name, *kept.values())
        for key in arrays.keys() - kept.keys():
            single = table_from_columns(name, [key], [arrays[key].repeat(table.lines.size)])
            table.headers += single.headers
            table.columns += single.columns
        return table
    # Raw counts and settings of other shapes are often saved beside the columns.
    shapes = Counter(array.shape for array in kept.values() if array.ndim == 1)
    shared = max((shape for shape, count in shapes.items() if count > 1), default=None)
    others = [key for key, array in kept.items() if shared and array.shape != shared]
    keys = [key for key in arrays if key not in others]
    headings = ["" if re.fullmatch(r"arr_\d+", key) else key for key in keys]
    table = table_from_columns(name, headings, [arrays[key] for key in keys])
    if others:
        table.warn(f"Ignored the arrays whose shape is not {shared}: {', '.join(others)}.")
    return table


def _sheet_rows(name: str, sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # the size that a sheet declares can be wrong
    rows: list[Row] = []
    count = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        check_size(name, len(rows), 0, count := count + max(len(values), 1))
        cells = [cell_text(value) for value in values]
        if any(cells):
            is_comment = bool(re.match(r"#(\s|$)", cells[0]))
            text = " ".join(str(value) for value in values if value is not None)
            rows.append(Row(line, [cells[0].removeprefix("# "), *cells[1:]], text, is_comment))
    return rows


def _sheet_table(name: str, rows: list[Row]) -> Table:
    if all(not any(row.cells[1:]) for row in rows):  # a CSV file opened into one column
        return read_text(name, "\n".join(row.text for row in rows))
    width = max(len(row.cells) for row in rows)
    check_size(name, len(rows), width, len(rows) * width)
    for row in rows:
        row.cells.extend([""] * (width - len(row.cells)))
    return table_from_rows(name, rows, "", "row")


def _read_workbook(name: str, content: bytes, wanted: str | int | None) -> Table:
    import openpyxl

    with _unpacking(name, "workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = book.worksheets
        if wanted is not None:
            named = [s for s in sheets if s.title.casefold() == str(wanted).casefold()]
            sheets = named or [s for at, s in enumerate(sheets, 1) if str(at) == str(wanted)]
            if not sheets:
                raise InputError(f"{name} has no sheet {wanted!r}. It has {book.sheetnames}.")
        contents = {sheet.title: _sheet_rows(name, sheet) for sheet in sheets}
    tables, errors = {}, []
    for title, rows in contents.items():
        try:
            tables[title] = _sheet_table(name, rows)
        except InputError as error:
            errors.append((len(rows), str(error)))
    # A sheet of notes or settings has at most one column of numbers.
    found = [
        t
        for t, table in tables.items()
        if sum(map(table.is_numeric, range(len(table.columns)))) > 1
    ]
    if len(found) > 1:
        raise InputError(
            f"{name} has tables on several sheets: {', '.join(map(repr, found))}. Choose one "
            "with sheet=... (for a trace, --sheet)."
        )
    if not found and (errors or not tables):
        raise InputError(max(errors)[1] if errors else f"{name} has no sheets.")
    title = (found or list(tables))[0]
    if len(book.sheetnames) > 1:
        tables[title].notes.append(f"Read the sheet {title!r}.")
    return tables[title]


def _read_content(name: str, content: bytes, sheet: str | int | None) -> Table:
    _check_bytes(name, len(content))
    for start, reason in _REFUSED.items():
        if content.startswith(start) and (start != b"MATLAB" or b"MAT-file" in content[:30]):
            raise InputError(f"{name} is {reason}.")
    if content.startswith(b"\x93NUMPY"):
        with _unpacking(name, ".npy file"):
            array = np.load(io.BytesIO(content), allow_pickle=False)
        return table_from_object(name, array)
    if not content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return read_text(name, decode(name, content))
    with _unpacking(name, "archive"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
    # zipfile never unpacks more than the size that a member declares.
    _check_bytes(name, sum(member.file_size for member in members), " when unpacked")
    if any(member.filename.startswith("xl/") for member in members):
        return _read_workbook(name, content, sheet)
    if all(member.filename.endswith(".npy") for member in members):
        return _read_npz(name, content)
    raise InputError(f"{name} is neither an .xlsx nor an .npz file. Unpack it, or save it as CSV.")


def load_table(
    source: Any, name: str, *, sheet: str | int | None = None, decimal: str | None = None
) -> Table:
    """The table in a path, an open file or a Python object. `name` serves if it has none."""
    if decimal not in _DECIMAL_MARKS:
        raise InputError(f"decimal (--decimal) is {decimal!r}, but must be 'point' or 'comma'.")
    if isinstance(source, str | os.PathLike):
        path = Path(os.path.expanduser(source))
        table = _read_content(file_name(path), _read_bytes(path), sheet)
        # qudi saves the header of an .npy file beside it.
        beside = path.with_name(path.stem + "_metadata.txt")
        if path.suffix == ".npy" and beside.is_file():
            table.preamble = decode(beside.name, _read_bytes(beside)).splitlines()
    elif isinstance(source, io.IOBase) or hasattr(type(source), "read"):
        content = source.read(MAX_BYTES + 1)
        content = content.encode(errors="replace") if isinstance(content, str) else content
        table = _read_content(file_name(str(getattr(source, "name", name))), content, sheet)
    else:
        table = table_from_object(name, source)
    table.decimal = _DECIMAL_MARKS[decimal]
    return table
