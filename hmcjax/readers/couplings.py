"""The columns that site tables and spin lists share: couplings, their errors and isotopes."""

import itertools
from collections.abc import Collection, Sequence

import numpy as np

from hmcjax.errors import InputError
from hmcjax.physics.sites import CARBON_13, Isotope, find_isotope
from hmcjax.readers.cells import is_missing
from hmcjax.readers.headers import ERROR_WORDS, KILOHERTZ, unit_word
from hmcjax.readers.table import Table

PARALLEL = ("apar", "apara", "aparallel", "apll", "azz", "az")
PERPENDICULAR = ("aperp", "aperpendicular", "atransverse")


def errors_of(names: Sequence[str]) -> set[str]:
    """The keys under which the error of a quantity may stand, such as `a_par_err`."""
    return {key for name in names for word in ERROR_WORDS for key in (name + word, word + name)}


def named(table: Table, keys: Collection[str], units: Collection[str] = KILOHERTZ) -> int | None:
    columns = table.having(lambda header: header.key(units) in keys)
    return table.only(columns, "one quantity", "Keep one of them, or rename the others.")


def unit_of(table: Table, column: int, default: str | None) -> str:
    """The frequency unit in a column's heading, or else the default."""
    header = table.headers[column]
    if unit := header.unit(KILOHERTZ):
        return unit
    if default is None:
        raise table.error(
            f"{table.label(column)} names no unit that is known. Put Hz, kHz or MHz (ordinary, "
            "not angular, frequency) in its heading, as in a_par_khz, or pass unit='kHz' in "
            "Python (--sites-unit kHz for a table of sites)."
        )
    if unit_word(default) not in KILOHERTZ:
        raise InputError(f"unit is {default!r}, but must be Hz, kHz, MHz or GHz.")
    return unit_word(default)


def in_khz(table: Table, column: int, default: str | None) -> np.ndarray:
    return table.numbers(column) * KILOHERTZ[unit_of(table, column, default)]


def read_couplings(table: Table, unit: str | None) -> tuple[np.ndarray, np.ndarray, str]:
    """A∥ and A⊥ in kHz, from their own columns or the tensor's, and the unit that A∥ was in."""
    along = named(table, PARALLEL[:-2])
    along = named(table, PARALLEL[-2:]) if along is None else along
    across = [named(table, PERPENDICULAR)]
    if across == [None]:
        for keys in (("azx", "azy"), ("axz", "ayz")):
            if None in across:
                across = [named(table, [key]) for key in keys]
    if along is None or None in across:
        raise table.error(
            "the couplings were not found. Head their columns a_par_khz and a_perp_khz, or Azz, "
            f"Axz and Ayz with a unit. {table.listing()}"
        )
    parts = [in_khz(table, column, unit) for column in across if column is not None]
    return in_khz(table, along, unit), np.linalg.norm(parts, axis=0), unit_of(table, along, unit)


def read_tensors(table: Table, unit: str) -> np.ndarray | None:
    """The hyperfine tensors in kHz as (row, 3, 3), if the table has six or nine components."""
    components = []
    for row, column in itertools.product("xyz", repeat=2):
        found = (named(table, [key]) for key in (f"a{row}{column}", f"a{column}{row}"))
        if (own := next((at for at in found if at is not None), None)) is None:
            return None
        components.append(in_khz(table, own, unit))
    return np.stack(components, axis=1).reshape(-1, 3, 3)


def read_isotopes(
    table: Table, rows: np.ndarray, isotope: Isotope | str | Sequence[Isotope] | None
) -> list[Isotope]:
    """Each row's isotope. `isotope` is the one for all rows, or those that a column may name."""
    given = [isotope] if isinstance(isotope, Isotope | str) else list(isotope or [])
    known = [find_isotope(kind) for kind in given]
    column = named(table, ("isotope", "nucleus", "species", "element"))
    if column is None:
        if len(known) > 1:
            raise table.error("there is no isotope column, so give one isotope and not several.")
        return (known or [CARBON_13]) * int(rows.sum())
    texts, found = table.texts(column), {}
    for row in np.flatnonzero(rows).tolist():
        if texts[row] not in found:
            if is_missing(texts[row]):
                raise table.error("the isotope is missing. Fill it in, or delete the row.", row)
            try:
                found[texts[row]] = find_isotope(texts[row], *([known] if known else []))
            except InputError as error:
                raise table.error(str(error), row) from None
    return [found[texts[row]] for row in np.flatnonzero(rows)]
