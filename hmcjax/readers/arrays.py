"""Tables from arrays, tuples of columns, dicts and data frames."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hmcjax.errors import InputError
from hmcjax.readers.headers import Header
from hmcjax.readers.table import Column, Table, check_size


def cell_text(value: object) -> str:
    if isinstance(value, float | np.floating):
        # The exponent keeps 1.234 from ever being read as a thousand and more.
        return f"{value:.17e}"
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return "" if value is None else text.strip()


def _as_array(name: str, values: Any) -> np.ndarray:
    try:
        array = np.asanyarray(values)
    except ValueError:
        raise InputError(f"The rows of {name} have unequal lengths. Make them equal.") from None
    check_size(name, 0, 0, array.size)
    if array.dtype.kind == "c":
        raise InputError(f"{name} holds complex numbers. Give their real part or their size.")
    return array


def valid_text(array: np.ndarray) -> np.ndarray:
    """The array without the codes past Unicode's last, of which Python can make no string."""
    if array.dtype.kind != "U" or not array.itemsize:
        return array
    text = np.array(array, array.dtype.newbyteorder("="), order="C")
    codes = text.reshape(-1).view(np.uint32)
    codes[codes > sys.maxunicode] = ord("?")
    return text


def _column(array: np.ndarray) -> Column:
    if array.dtype.kind == "m":
        return array / np.timedelta64(1, "us")
    if array.dtype.kind in "fiu":
        return np.asarray(np.ma.filled(array.astype(np.float64), np.nan))
    return [cell_text(value) for value in valid_text(array).tolist()]


def table_from_columns(name: str, headings: Sequence[object], given: Sequence[Any]) -> Table:
    """Columns of one length. A single value stands for a whole column."""
    arrays = [_as_array(name, values) for values in given]
    arrays = [array.ravel() if array.ndim == 2 and 1 in array.shape else array for array in arrays]
    lengths = {array.size for array in arrays if array.ndim}
    if len(lengths) > 1 or any(array.ndim > 1 for array in arrays):
        pairs = zip(headings[:20], arrays, strict=False)
        shapes = ", ".join(f"{heading} {array.shape}".strip() for heading, array in pairs)
        raise InputError(
            f"The columns of {name} must be one-dimensional and of equal length, but have the "
            f"shapes {shapes}."
        )
    length = max(lengths, default=min(len(arrays), 1))
    if length == 0 or not arrays:
        raise InputError(f"{name} is empty: it has no rows of data.")
    check_size(name, length, len(arrays), length * len(arrays))
    columns = [_column(array if array.ndim else array.repeat(length)) for array in arrays]
    # pandas numbers the columns that have no name.
    texts = [heading if isinstance(heading, str) else "" for heading in headings]
    units = [" (us)" * (array.dtype.kind == "m") for array in arrays]
    headers = [Header.of(text + unit) for text, unit in zip(texts, units, strict=True)]
    return Table(name, headers, columns, np.arange(1, length + 1))


def _table_from_records(name: str, records: np.ndarray) -> Table:
    """A column for each field. A PyCCE `BathArray` gets one for each component of `xyz` and `A`."""
    fields = {heading: records[heading] for heading in records.dtype.names or ()}
    if {"N", "xyz", "A"} <= fields.keys():
        if (records.dtype["xyz"].shape, records.dtype["A"].shape) != ((3,), (3, 3)):
            raise InputError(f"A BathArray's xyz has 3 values and its A 3 × 3, but not in {name}.")
        xyz, tensors = fields["xyz"].reshape(-1, 3), fields["A"].reshape(-1, 9)
        fields = {"isotope": fields["N"].ravel(), **dict(zip("xyz", xyz.T, strict=True))}
        headings = (f"A{row}{column} (kHz)" for row in "xyz" for column in "xyz")
        fields.update(zip(headings, tensors.T, strict=True))
    return table_from_columns(name, list(fields), list(fields.values()))


def table_from_object(name: str, source: Any) -> Table:
    """The table of an array, a dict of columns or a data frame."""
    if hasattr(source, "reset_index") and hasattr(source, "iloc"):
        index = source.index
        holds_data = any(index.names) or index.dtype.kind == "f" or source.ndim == 1
        frame = source.reset_index(allow_duplicates=True) if holds_data else source
        headings = ["" if holds_data and h == "index" else h for h in frame.columns]
        if source.ndim == 1 and not any(index.names) and index.dtype.kind != "f":
            raise InputError(f"{name} is one column with no τ. Give the pair (tau_us, signal).")
        columns = [frame.iloc[:, at].to_numpy() for at in range(len(headings))]
        return table_from_columns(name, headings, columns)
    if hasattr(source, "columns"):  # the frames of Polars, Arrow and Astropy
        names = list(getattr(source, "column_names", source.columns))
        return table_from_columns(name, names, [source[heading] for heading in names])
    if isinstance(source, Mapping):
        return table_from_columns(name, list(source), list(source.values()))
    array = _as_array(name, source)
    if array.dtype.names:
        return _table_from_records(name, array)
    if array.ndim == 0:
        raise InputError(
            f"Cannot read a table from {type(source).__name__}. Give a path, an array, a dict of "
            "columns or a data frame."
        )
    if array.size == 0:
        raise InputError(f"{name} is empty: it has no rows of data.")
    if array.ndim != 2:
        raise InputError(
            f"{name} has shape {array.shape}, but a table needs two dimensions. Put the columns "
            "side by side, as numpy.column_stack([tau_us, signal]) does."
        )
    check_size(name, 0, min(array.shape), 0)
    if 2 <= len(array) <= 5 and array.shape[1] > 12:
        array = array.T
    check_size(name, 0, array.shape[1], 0)
    return table_from_columns(name, [""] * array.shape[1], list(array.T))
