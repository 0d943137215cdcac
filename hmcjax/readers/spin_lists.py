"""Read a list of known spins."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hmcjax.physics.known import ReferenceSpins
from hmcjax.physics.sites import Isotope
from hmcjax.readers.cells import readings
from hmcjax.readers.couplings import (
    PARALLEL,
    PERPENDICULAR,
    errors_of,
    in_khz,
    named,
    read_couplings,
    read_isotopes,
)
from hmcjax.readers.headers import plain
from hmcjax.readers.sources import load_table
from hmcjax.readers.table import Table


def _matches(cell: str, value: object) -> bool:
    text = str(value).strip()
    same_number = readings(cell).get(".", cell) == readings(text).get(".")
    return same_number or plain(cell).casefold() == plain(text).casefold()


def _selected(table: Table, where: Mapping[str, object] | str) -> np.ndarray:
    if isinstance(where, str):
        heading, sign, value = where.partition("=")
        if not sign:
            raise table.error(f"the selection {where!r} must be COLUMN=VALUE, as in how=measured.")
        where = {heading: value}
    rows = np.ones(table.lines.size, dtype=bool)
    for heading, wanted in where.items():
        cells = table.texts(table.find(heading, "where"))
        values = wanted if isinstance(wanted, list | tuple | set) else [wanted]
        rows &= [any(_matches(cell, value) for value in values) for cell in cells]
        if not rows.any():
            seen = sorted(set(cells))[:10]
            raise table.error(f"no row is left with {heading} = {wanted!r}. It holds {seen}.")
    return rows


def read_spins(
    source: Any,
    *,
    where: Mapping[str, object] | str | None = None,
    unit: str | None = None,
    isotope: Isotope | str | Sequence[Isotope] | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
) -> ReferenceSpins:
    """Read known spins from a file, a dict or a data frame.

    It needs the columns `a_par_khz` and `a_perp_khz` (or `Azz`, `Axz`, `Ayz`), and may have
    `label`, `a_par_err`, `a_perp_err`, `frequency_khz` (or `f_minus_khz`) and `isotope`.
    `where` selects rows, as `{"how": "measured"}` or `"how=measured"`. The other options are
    those of `read_sites`.
    """
    table = load_table(source, "spins", sheet=sheet, decimal=decimal)
    a_par, a_perp, unit = read_couplings(table, unit)
    rows = table.complete_rows([a_par, a_perp], _selected(table, where or {}))

    def optional(keys: set[str]) -> np.ndarray | None:
        column = named(table, keys)
        return None if column is None else in_khz(table, column, unit)[rows]

    labels = (named(table, [key]) for key in ("label", "name", "spin", "id"))
    label = next((column for column in labels if column is not None), None)
    return ReferenceSpins(
        a_par[rows],
        a_perp[rows],
        label=None if label is None else np.array(table.texts(label))[rows],
        a_par_err=optional(errors_of(PARALLEL)),
        a_perp_err=optional(errors_of(PERPENDICULAR)),
        frequency_khz=optional({"frequency", "freq", "fminus"}),
        isotope=read_isotopes(table, rows, isotope),
    )
