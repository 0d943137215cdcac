"""Open whatever the user gives as a table. A file's content decides its format, not its name."""

import io
import os
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hmcjax.errors import FitWarning, InputError
from hmcjax.readers import binary, nested, tree
from hmcjax.readers.arrays import cell_text, table_from_object
from hmcjax.readers.grid import Row, table_from_rows
from hmcjax.readers.table import MAX_BYTES, Table, check_bytes, check_size, file_name
from hmcjax.readers.text import decode, read_text
from hmcjax.readers.tree import Arrays

_DECIMAL_MARKS = {None: None, ".": ".", "point": ".", ",": ",", "comma": ","}
_PICKLED = "pickled Python objects, which could run code and are never opened"
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as .xlsx or CSV",
    b"CDF\x05": "in netCDF's CDF-5 format. Save it as netCDF-4",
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
            raise InputError(f"{name} holds {_PICKLED}. Save plain arrays of numbers.") from None
        raise InputError(f"{name} is a damaged {kind} ({error}). Save or copy it again.") from None


def _read_bytes(path: Path) -> bytes:
    try:
        check_bytes(file_name(path), path.stat().st_size)
        with path.open("rb") as file:
            return file.read(MAX_BYTES + 1)  # a pipe has no size
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def _read_npz(name: str, content: bytes) -> Arrays:
    arrays, pickled = Arrays(name), []
    with _unpacking(name, ".npz file"), np.load(io.BytesIO(content), allow_pickle=False) as archive:
        for key in archive.files:
            try:
                arrays.add(key, archive[key])
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                pickled.append(key)
    if pickled and not any(arrays.shapes.values()):
        raise InputError(f"{name} holds {_PICKLED}. Save plain arrays of numbers.")
    if pickled:  # settings are often saved as a dict beside the arrays
        message = f"{name}: Left out {', '.join(map(repr, pickled[:20]))}: {_PICKLED}."
        warnings.warn(message, FitWarning, stacklevel=2)
    return arrays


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


def _read_content(name: str, content: bytes, sheet: str | int | None) -> Table | Arrays:
    check_bytes(name, len(content))
    for start, reason in _REFUSED.items():
        if content.startswith(start):
            raise InputError(f"{name} is {reason}.")
    if content.startswith(b"\x93NUMPY"):
        with _unpacking(name, ".npy file"):
            array = np.load(io.BytesIO(content), allow_pickle=False)
        return table_from_object(name, array)
    if not content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        if binary.kind_of(content):
            return binary.read_isolated(name, content)
        text = decode(name, content)
        return tree.from_json(name, text) or read_text(name, text)
    with _unpacking(name, "archive"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
    # zipfile never unpacks more than the size that a member declares.
    check_bytes(name, sum(member.file_size for member in members), " when unpacked")
    if any(member.filename.startswith("xl/") for member in members):
        return _read_workbook(name, content, sheet)
    if all(member.filename.endswith(".npy") for member in members):
        return _read_npz(name, content)
    raise InputError(f"{name} is neither an .xlsx nor an .npz file. Unpack it, or save it as CSV.")


def _is_columns(source: Mapping[Any, Any]) -> bool:
    """Whether a dict is a table as it stands: columns of one length, and single numbers."""
    if any(isinstance(value, Mapping | str) for value in source.values()):
        return False
    try:
        arrays = [np.asarray(value) for value in source.values()]
    except ValueError:
        return False
    if any(array.size and isinstance(array.flat[0], Mapping) for array in arrays):
        return False
    shapes = {array.shape for array in arrays} - {()}
    return len(shapes) <= 1 and all(len(shape) == 1 for shape in shapes)


def _read_object(name: str, source: Any) -> Table | Arrays:
    is_xarray = hasattr(source, "coords") and hasattr(source, "attrs")
    is_records = isinstance(source, list) and bool(source) and isinstance(source[0], Mapping)
    if is_xarray or is_records or (isinstance(source, Mapping) and not _is_columns(source)):
        return tree.from_object(name, source)
    return table_from_object(name, source)


def load(source: Any, name: str, sheet: str | int | None) -> Table | Arrays:
    """What a path, an open file or a Python object holds. `name` serves if it has none."""
    if isinstance(source, str | os.PathLike):
        path = Path(os.path.expanduser(source))
        loaded = _read_content(file_name(path), _read_bytes(path), sheet)
        # qudi saves the header of an .npy file beside it.
        beside = path.with_name(path.stem + "_metadata.txt")
        if isinstance(loaded, Table) and path.suffix == ".npy" and beside.is_file():
            loaded.preamble = decode(beside.name, _read_bytes(beside)).splitlines()
        return loaded
    if isinstance(source, io.IOBase) or hasattr(type(source), "read"):
        content = source.read(MAX_BYTES + 1)
        content = content.encode(errors="replace") if isinstance(content, str) else content
        return _read_content(file_name(str(getattr(source, "name", name))), content, sheet)
    return _read_object(name, source)


def decimal_mark(decimal: str | None) -> str | None:
    """The mark that the option `decimal` names."""
    if decimal not in _DECIMAL_MARKS:
        raise InputError(f"decimal (--decimal) is {decimal!r}, but must be 'point' or 'comma'.")
    return _DECIMAL_MARKS[decimal]


def load_table(
    source: Any, name: str, *, sheet: str | int | None = None, decimal: str | None = None
) -> Table:
    """The one table in a source of sites or spins."""
    loaded = load(source, name, sheet)
    table = loaded if isinstance(loaded, Table) else nested.plain_table(loaded, sheet)
    table.decimal = decimal_mark(decimal)
    return table
