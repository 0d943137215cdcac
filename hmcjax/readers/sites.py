"""Read a table of candidate sites."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hmcjax.physics.sites import CARBON_13, SILICON_29, Isotope, Sites, find_isotope
from hmcjax.readers.couplings import (
    PARALLEL,
    errors_of,
    in_khz,
    named,
    read_couplings,
    read_isotopes,
    read_tensors,
)
from hmcjax.readers.headers import ANGSTROMS, ERROR_WORDS, Header
from hmcjax.readers.sources import load_table
from hmcjax.readers.table import Table

_DFT_HEADINGS = ("distance", "x", "y", "z", "Axx", "Ayy", "Azz", "Axy", "Axz", "Ayz")


def _has_dft_layout(table: Table) -> bool:
    """Whether this is the published DFT table, whose columns get their names if they have none."""
    if any(header.familiar for header in table.headers):
        keys = {header.key({*ANGSTROMS, "mhz"}) for header in table.headers}
        return keys >= {name.lower() for name in _DFT_HEADINGS}
    filled = [column for column in range(len(table.columns)) if table.is_numeric(column)]
    if not 10 <= len(filled) <= 12:
        return False
    distance, *position = (table.numbers(column) for column in filled[-10:-6])
    if np.mean(np.abs(np.linalg.norm(position, axis=0) - distance) < 0.05) < 0.5:
        return False
    for column, name in zip(filled[-10:], _DFT_HEADINGS, strict=True):
        table.headers[column] = Header.of(name)
    return True


def _positions(table: Table) -> np.ndarray | None:
    found = [named(table, (axis, f"pos{axis}", f"position{axis}"), ANGSTROMS) for axis in "xyz"]
    columns = [column for column in found if column is not None]
    if not columns:
        return None
    if len(columns) < 3:
        raise table.error(
            f"a position needs x, y and z, but there is only {table.label(*columns)}."
        )
    axes = []
    for column in columns:
        header = table.headers[column]
        if header.brackets and not header.unit(ANGSTROMS):
            raise table.error(f"the unit of {table.label(column)} is not known. Use Å, nm or pm.")
        axes.append(table.numbers(column) * ANGSTROMS[header.unit(ANGSTROMS) or "ang"])
    return np.column_stack(axes)


def _on_the_defect(position: np.ndarray) -> np.ndarray:
    """The nitrogen is the origin, and the vacancy is next to it on the axis, where the nearest
    carbon is over 4 Å away."""
    return (np.hypot(position[:, 0], position[:, 1]) < 0.3) & (np.abs(position[:, 2]) < 2.5)


def read_sites(
    source: Any,
    *,
    min_khz: float = 5.0,
    max_khz: float = 250.0,
    unit: str | None = None,
    isotope: Isotope | str | Sequence[Isotope] | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
) -> Sites:
    """Read the sites with min_khz < max(|A∥|, A⊥) < max_khz.

    Args:
        source: The NV centre's 11-column DFT table; a PyCCE `BathArray`, as it is or saved by
            `numpy.save`; or a file, dict or data frame with the columns `a_par_khz` and
            `a_perp_khz` (or `Azz`, `Axz`, `Ayz`) and optionally `x`, `y`, `z`, `isotope` and
            `error_khz`. With `Axx`, `Ayy` and `Axy` too, the sites keep their full tensors.
        min_khz: Weaker sites make up the distant bath.
        max_khz: Stronger sites are left out.
        unit: "Hz", "kHz" or "MHz", for couplings whose headings name none.
        isotope: The isotope of every site (¹³C by default), or the `Isotope`s that an isotope
            column may name.
        sheet: A workbook's sheet, by name or by number from 1, or a nested file's group.
        decimal: "." or ",", for a file whose numbers leave it open.

    Returns:
        The sites, with their symmetry classes.

    Example:
        >>> len(read_sites({"a_par_khz": [20, -35, 1], "a_perp_khz": [30, 12, 2]}))
        2
    """
    if {"N", "xyz", "A"} <= set(getattr(getattr(source, "dtype", None), "names", None) or ()):
        given = [isotope] if isinstance(isotope, Isotope | str) else isotope
        kinds = [find_isotope(kind) for kind in given or (CARBON_13, SILICON_29)]
        return Sites.from_bath_array(source, isotopes=kinds, min_khz=min_khz, max_khz=max_khz)

    table = load_table(source, "sites", sheet=sheet, decimal=decimal)
    is_dft = _has_dft_layout(table)
    a_par, a_perp, unit = read_couplings(table, unit or ("MHz" if is_dft else None))
    position = _positions(table)
    tensors = read_tensors(table, unit)
    rows = table.complete_rows([a_par, a_perp])
    if tensors is not None and not np.isfinite(tensors[rows]).all():
        table.warn("Some tensors lack a component, so only A∥ and A⊥ are kept of each site.")
        tensors = None
    if tensors is not None and not tensors[rows].any():
        raise table.error(
            "the hyperfine tensors are all zero. Fill them first: in PyCCE, for example, with "
            "bath.from_point_dipole([0, 0, 0])."
        )
    if is_dft and position is not None:
        rows &= ~_on_the_defect(position)

    error = None
    if (column := named(table, ERROR_WORDS | errors_of(PARALLEL))) is not None:
        error = in_khz(table, column, unit)
        if (bad := np.flatnonzero(rows & ~(error > 0))).size:
            raise table.error(
                f"{table.label(column)} must be above zero. Fill it in for every site, or remove "
                "the column to use the default.",
                bad[0],
            )
    return Sites.from_couplings(
        a_par[rows],
        a_perp[rows],
        position_ang=None if position is None else position[rows],
        isotope=read_isotopes(table, rows, isotope),
        min_khz=min_khz,
        max_khz=max_khz,
        error_khz=None if error is None else error[rows],
        tensor_khz=None if tensors is None else tensors[rows],
        name=table.name,
    )
