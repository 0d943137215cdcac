"""Nested data as a flat list of arrays, each under a key such as "xy8/tau"."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hmcjax.errors import InputError
from hmcjax.readers.arrays import valid_text
from hmcjax.readers.table import check_bytes, check_size

MAX_DEPTH = 32
MAX_KEYS = 50_000
_LONGEST_TEXT = 100
_MOST_LISTED = 30
_JSON_START = re.compile(
    r"""(?:\s*+(?://|#|```).*+)*+\s*+(?:\{\s*+["'}/]|\[\s*+(?:[\[{"\]]|[-\d][\d.eE+-]*+\s*+[,\]]))"""
)
# Strings are matched to be kept. Comments, code fences and commas that end a list are dropped.
_HAND_EDITS = re.compile(r"""("(?:[^"\\\n]++|\\.)*+"?)|(?://|#|```).*|,(?=\s*+[\]}])""")


def join(key: str, child: object) -> str:
    """The key of a child. A slash in its name would pass for a deeper level."""
    name = str(child)[:_LONGEST_TEXT].replace("/", " per ")
    return f"{key}/{name}" if key else name


def _is_single(value: object) -> bool:
    if isinstance(value, str | bytes | float | int) or value is None:
        return True
    return not isinstance(value, Mapping | list | tuple) and not getattr(value, "ndim", 0)


def _is_row(value: object, depth: int = 0) -> bool:
    """Whether a record holds single values only, as a row of a table does."""
    if not isinstance(value, Mapping) or depth > MAX_DEPTH:
        return False
    return all(_is_single(item) or _is_row(item, depth + 1) for item in value.values())


def _plain(values: Sequence[Any]) -> np.ndarray:
    """Single values as numbers if they all are, with NaN for a gap, and otherwise as text."""
    if all(isinstance(value, bool) for value in values):
        return np.array(values, bool)
    # A defect named "007" keeps its zeros.
    if not any(isinstance(value, str) and re.fullmatch(r"0\d+", value) for value in values):
        try:
            return np.array(values, np.float64)
        except (TypeError, ValueError, OverflowError):
            pass
    texts = (v.decode(errors="replace") if isinstance(v, bytes) else v for v in values)
    return np.array(["" if text is None else str(text)[:_LONGEST_TEXT] for text in texts], object)


@dataclass
class Arrays:
    """What a nested file holds, gathered within the limits on size.

    `shapes` has every key. `values` has the numbers and texts of up to two dimensions, without
    the dimensions of length 1. `dims` names those dimensions where the format does.
    """

    name: str
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    values: dict[str, np.ndarray] = field(default_factory=dict)
    dims: dict[str, tuple[str, ...]] = field(default_factory=dict)
    cells: int = 0
    size: int = 0

    def reserve(self, key: str, shape: Sequence[int], itemsize: int) -> bool:
        """List an array, and say whether it is worth reading. Raises if it is past a limit."""
        if len(self.shapes) >= MAX_KEYS or key.count("/") > MAX_DEPTH:
            raise InputError(
                f"{self.name} is past the limit of {MAX_KEYS:,} keys, nested {MAX_DEPTH} deep. "
                "Save only the part that you need."
            )
        self.shapes[key] = tuple(int(length) for length in shape if length != 1)
        count = math.prod(self.shapes[key])
        if count == 0 or len(self.shapes[key]) > 2:
            return False
        self.cells, self.size = self.cells + count, self.size + count * itemsize
        check_size(self.name, 0, 0, self.cells)
        check_bytes(self.name, self.size, " when unpacked")
        return True

    def keep(self, key: str, array: np.ndarray, dims: Sequence[str] = ()) -> None:
        """Keep an array that `reserve` has let in, if it holds real numbers or text."""
        if len(dims) == array.ndim and all(dims):
            self.dims[key] = tuple(d for d, n in zip(dims, array.shape, strict=True) if n != 1)
        array = array.reshape(self.shapes[key])
        if array.dtype.kind == "m":
            array = array / np.timedelta64(1, "us")
            self.add(join(key, "units"), "us")
        if array.dtype.kind in "fiu":
            self.values[key] = np.asarray(np.ma.filled(array.astype(np.float64), np.nan))
        elif array.dtype.kind in "OSUT":
            self.values[key] = _plain(valid_text(array).ravel().tolist()).reshape(array.shape)

    def add(self, key: str, value: Any, dims: Sequence[str] = ()) -> None:
        """Add dicts, lists, arrays and single values, however they are nested."""
        if key.count("/") > MAX_DEPTH:
            self.reserve(key, (), 0)
        if isinstance(value, Mapping):
            self._add_mapping(key, value)
        elif isinstance(value, list | tuple | range):
            self._add_list(key, value)
        elif _is_single(value) and not hasattr(value, "dtype"):
            if self.reserve(key, (), 8) and not isinstance(value, bool | None):
                self.keep(key, np.array(value, object))
        elif (array := np.asanyarray(value)).dtype.names:
            for name in array.dtype.names or ():
                self.add(join(key, name), array[name])
        elif array.dtype.kind == "O" and not all(map(_is_single, array.flat)):
            self._add_list(key, list(array.flat))
        elif self.reserve(key, array.shape, array.itemsize):
            self.keep(key, array, dims)

    def _add_mapping(self, key: str, mapping: Mapping[Any, Any]) -> None:
        values = list(mapping.values())
        # pandas' to_json keys each value or row by its number.
        is_numbered = len(values) > 1 and all(str(child).isdecimal() for child in mapping)
        if is_numbered and (all(map(_is_single, values)) or all(map(_is_row, values))):
            return self._add_list(key, values)
        headings, rows = mapping.get("columns"), mapping.get("data")
        if isinstance(headings, list) and isinstance(rows, list) and rows:
            widths = {len(row) if isinstance(row, list) else -1 for row in rows}
            if widths == {len(headings)}:
                mapping = {k: v for k, v in mapping.items() if k not in ("columns", "data")}
                mapping.update(zip(map(str, headings), zip(*rows, strict=True), strict=True))
        for child, value in mapping.items():
            self.add(join(key, child), value)

    def _add_list(self, key: str, items: Sequence[Any]) -> None:
        check_size(self.name, 0, 0, len(items))
        if all(map(_is_single, items)):
            if self.reserve(key, (len(items),), 8):
                self.keep(key, _plain(items))
        elif all(map(_is_row, items)):
            headings = dict.fromkeys(heading for row in items for heading in row)
            check_size(self.name, len(items), len(headings), len(items) * len(headings))
            for heading in headings:
                self.add(join(key, heading), [row.get(heading) for row in items])
        elif shape := _regular_shape(items):
            if self.reserve(key, shape, 8):
                self.keep(key, np.array(items, object))
        else:
            for at, item in enumerate(items, 1):
                self.add(join(key, at) if len(items) > 1 else key, item)
            if len(items) > 1 and all(isinstance(i, Mapping) and "name" in i for i in items):
                self.add(join(key, "name"), [str(item["name"]) for item in items])

    @cached_property
    def listing(self) -> str:
        """The keys with their shapes, for messages. Arrays come before single values."""
        keys = sorted(self.shapes, key=lambda key: (not self.shapes[key], key not in self.values))
        entries = []
        for key in keys[:_MOST_LISTED]:
            shape, text = self.shapes[key], key if key.isprintable() else ascii(key)
            if shape and all(shape) and key not in self.values:
                text += " [too many dimensions]" if len(shape) > 2 else " [no real numbers]"
            entries.append(f"{text} {shape}" if shape else text)
        more = f", and {len(keys) - _MOST_LISTED:,} more" * (len(keys) > _MOST_LISTED)
        return f"It holds {', '.join(entries) or 'nothing'}{more}."


def _regular_shape(value: Any, depth: int = 0) -> tuple[int, ...] | None:
    """The shape of lists of equal lists. None if they are ragged or hold records."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiuSU":
        return value.shape
    if not isinstance(value, list | tuple) or depth > MAX_DEPTH:
        return None
    if all(map(_is_single, value)):
        return (len(value),)
    shapes = {_regular_shape(item, depth + 1) for item in value}
    inner = shapes.pop() if len(shapes) == 1 else None
    return None if inner is None else (len(value), *inner)


def from_object(name: str, source: Any) -> Arrays:
    """The arrays of a dict, a list of records, or an xarray `DataArray`, `Dataset` or tree."""
    arrays = Arrays(name)
    if not hasattr(source, "coords"):
        arrays.add("", source)
        return arrays
    if not hasattr(source, "data_vars"):
        source = source.to_dataset(name="signal" if source.name is None else source.name)
    for node in getattr(source, "subtree", [source]):
        group = node.path.strip("/") if hasattr(node, "subtree") else ""
        arrays.add(group, dict(node.attrs))
        for child in (*node.coords, *node.data_vars):
            variable, key = node[child].variable, join(group, child)
            arrays.add(key, dict(variable.attrs))
            if arrays.reserve(key, variable.shape, variable.dtype.itemsize):
                arrays.keep(key, variable.values, [str(dim) for dim in variable.dims])
    return arrays


def from_json(name: str, text: str) -> Arrays | None:
    """The arrays of a JSON file, or of one with a record on each line. None for other text."""
    if not _JSON_START.match(text):
        return None
    check_size(name, 0, 0, text.count(","))
    check_size(name, text.count("[") + text.count("{"), 0, text.count('"') // 2)

    text = _HAND_EDITS.sub(lambda found: found[1] or "", text)

    def record(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            raise InputError(f"{name} has one key twice in one JSON object. Rename one of them.")
        return found

    decoder = json.JSONDecoder(object_pairs_hook=record, parse_int=float)
    documents, at, space = [], 0, re.compile(r"\s*")
    try:
        while (at := space.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            document, at = decoder.raw_decode(text, at)
            documents.append(document)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name}, line {error.lineno}: this is not valid JSON ({error.msg}, at character "
            f"{error.colno}). Correct it, or save the file again with json.dump."
        ) from None
    except RecursionError:
        raise InputError(f"{name} is nested past the limit of {MAX_DEPTH} levels.") from None
    return from_object(name, documents if len(documents) > 1 else documents[0])
