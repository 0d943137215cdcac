"""The pulses, field, levels and tilt of each point, from a file's columns and from the user."""

import re
from typing import Any

import numpy as np

from hmcjax.errors import InputError
from hmcjax.physics.trace import Experiment
from hmcjax.readers import sweeps
from hmcjax.readers.delays import scaled
from hmcjax.readers.headers import GAUSS, Header
from hmcjax.readers.options import Options
from hmcjax.readers.questions import option
from hmcjax.readers.table import Table

_DEGREES = {"deg": 1.0, "degree": 1.0, "degrees": 1.0, "°": 1.0, "rad": 180 / np.pi}
_KEYS = {
    "field_gauss": {"field", "bfield", "magneticfield", "b", "b0", "bz"},
    "tilt_deg": {"tilt", "tilts", "tiltangle", "fieldtilt"},
    "transition": {"transition"},
    "level_a": {"levela"},
    "level_b": {"levelb"},
}
_UNITS = {"field_gauss": (GAUSS, "G, mT or T"), "tilt_deg": (_DEGREES, "deg or rad")}


def setting_of(header: Header) -> str | None:
    """The setting that a column with this heading gives, if any."""
    if sweeps.counts_pulses(header):
        return "pulses"
    key = header.key({*GAUSS, *_DEGREES})
    if key in ("b", "b0") and not header.unit(GAUSS):
        return None
    return next((name for name, keys in _KEYS.items() if key in keys), None)


def find_columns(table: Table, free: list[int]) -> dict[str, int]:
    """The column of each setting that has one among `free`."""
    found: dict[str, list[int]] = {}
    for column in free:
        if name := setting_of(table.headers[column]):
            found.setdefault(name, []).append(column)
    # A file may give the blocks beside the pulses that they make.
    if plain := [c for c in found.get("pulses", []) if "pulses" in table.headers[c].key()]:
        found["pulses"] = plain
    for name, columns in found.items():
        table.only(columns, name, "Keep one of them, or rename the others.")
    if ("level_a" in found) != ("level_b" in found):
        raise table.error("the levels need two columns, level_a and level_b. Add the other one.")
    return {name: columns[0] for name, columns in found.items()}


def _checked(table: Table, name: str, values: Any, count: int) -> np.ndarray:
    """The values as `Experiment` checks them, before anything is computed from them."""
    settings = {"pulses": 1, "field_gauss": 1, name: values}
    try:
        return getattr(Experiment(np.zeros(count), **settings), name).astype(float)
    except InputError as error:
        raise table.error(f"{error} See {option(name)}.") from None


def _given(table: Table, name: str, value: Any) -> np.ndarray | None:
    if value is None:
        return None
    rows = table.lines.size
    size = np.size(np.array(value, dtype=object))
    if name != "levels" and size not in (1, rows):
        raise table.error(f"{name} has {size} values for {rows} rows. Give 1 or {rows}.")
    is_one = name != "levels" and size == 1
    return _checked(table, name, np.ravel(value)[0] if is_one else value, rows)


def _in_column(table: Table, name: str, column: int) -> np.ndarray:
    values, header = table.numbers(column), table.headers[column]
    if name not in _UNITS:
        return values
    units, known = _UNITS[name]
    unit = header.unit(units)
    if header.brackets and not unit:
        raise table.error(f"the unit of {table.label(column)} is not known. Use {known}.")
    return scaled(values, units[unit]) if unit else values


def _level(table: Table, column: int) -> np.ndarray:
    """A column of m_s, which people write as 1/2 as often as 0.5."""
    cells = table.columns[column]
    if not isinstance(cells, np.ndarray):
        halves = (re.fullmatch(r"([+−-]?)(\d)/2", cell) for cell in cells)
        table.columns[column] = [
            f"{half[1]}{int(half[2]) / 2}" if half else cell
            for half, cell in zip(halves, cells, strict=True)
        ]
    return table.numbers(column)


def _agreed(
    table: Table, name: str, columns: list[int], values: np.ndarray, given: np.ndarray | None
) -> np.ndarray:
    """The file's values of a setting, which must agree with the user's."""
    is_remark = table.remarks.issuperset(columns)
    filled = np.isfinite(values.reshape(len(values), -1)).all(axis=1)
    if filled.any() and not (is_remark and given is not None):
        values[filled] = _checked(table, name, values[filled], int(filled.sum()))
    if given is None:
        table.notes.append(f"{name} comes from {table.label(*columns)}.")
        return values
    differs = (np.abs(values - given) > 1e-6 * np.abs(given)).reshape(len(values), -1).any(axis=1)
    if differs.any():
        row = int(differs.argmax())
        saved, passed = (",".join(f"{v:g}" for v in np.ravel(x[row])) for x in (values, given))
        clash = f"the file gives {name} = {saved}, but {passed} was passed"
        if not is_remark:
            raise table.error(f"{clash}. Leave out {option(name)}, or correct the file.", row)
        table.warn(f"In {table.label(*columns)} {clash} and is used.")
    return given


def read_pulses(table: Table, column: int | None, options: Options) -> np.ndarray | None:
    """The number of π pulses of each row. None if neither the file nor the user gives it."""
    given = _given(table, "pulses", options.pulses)
    if column is None:
        return given
    size = sweeps.pulses_per_count(table, column, options.pulses_per_block)
    values = size * table.numbers(column)
    if size > 1:
        table.notes.append(f"{table.label(column)} counts blocks of {size} pulses.")
    if (values == 0).any() and (values > 0).any():
        table.warn("A point with no π pulse is no echo, so it counts as missing.")
        values[values == 0] = np.nan
    return _agreed(table, "pulses", [column], values, given)


def read_others(table: Table, columns: dict[str, int], options: Options) -> dict[str, np.ndarray]:
    """The field, tilt and levels of each row, as keywords of `Trace`, where they are given."""
    settings = {}
    for name in ("field_gauss", "tilt_deg", "transition", "levels"):
        values = _given(table, name, getattr(options, name))
        if name == "levels" and "level_a" in columns:
            pair = [columns["level_a"], columns["level_b"]]
            saved = np.column_stack([_level(table, column) for column in pair])
            values = _agreed(table, name, pair, saved, values)
        elif name in columns:
            saved = _in_column(table, name, columns[name])
            values = _agreed(table, name, [columns[name]], saved, values)
        if values is not None:
            settings[name] = values
    if "levels" in settings and "transition" in settings:
        total, transition = settings["levels"].sum(axis=1), settings.pop("transition")
        # Beside other levels, a column `transition` holds only the sign of their sum.
        implied = total if options.transition is not None else np.where(total > 0, 1, -1)
        if (np.isfinite(total) & (np.abs(implied - transition) > 0)).any():
            raise table.error(
                f"{option('transition')} and {option('levels')} disagree: a transition M means "
                "the levels 0,M. Give only one of them, in the file or as an option."
            )
    return settings
