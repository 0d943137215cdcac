"""Scores of a spin table against the truth, one to one, so that a haze of false spins cannot win.

A table is `posterior.spins()` or a run's `spins.csv`, with the columns `a_par_khz`, `a_perp_khz`
and `probability`. Only confident rows are scored, and a true spin vouches for one row at most.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from benchmarks.baths import GAMMA_KHZ_PER_GAUSS, Case

CONFIDENT = 0.9
OUTER_KHZ = 6.8  # from the Larmor frequency. Nearer to it the spins are too dense to tell apart.
NV401_CLEAR_KHZ = ((78, 29), (40, 22), (32, 46), (-23, 24))  # by an independent least-squares fit
NV403_LARMOR_KHZ = 431.96
NV403_SPLIT_SPINS, NV403_SPLITTING_HZ = ("C1", "C2", "C3", "C4"), 476.0

_NV403_LIST = Path(__file__).resolve().parent.parent / "hmcjax" / "data" / "nv403G-spins.csv"
# Tolerances in kHz. A long sequence fixes a spin's frequency, and a short one its A∥.
_LONG_FREQUENCY_KHZ, _LONG_A_PERP_KHZ = 0.15, 3.5
_SHORT_A_PAR_KHZ, _SHORT_A_PERP_KHZ = 1.5, 6.0
# For a strong spin they widen to these shares of its whole coupling.
_A_PAR_SHARE, _A_PERP_SHARE = 0.01, 0.05


class Score(NamedTuple):
    """Confident rows that are true and false, and how many of the spins to find they hold.

    The lists hold (A∥, A⊥) in kHz. `splittings_hz` is for C1 to C4 of the measured bath.
    """

    true: int
    false: int
    found: int
    clear: int
    false_spins: list[list[float]]
    missed_spins: list[list[float]]
    splittings_hz: dict[str, float] | None = None

    def __str__(self) -> str:
        return f"{self.true} true, {self.false} false, {self.found} of {self.clear} clear found"


def total(scores: Iterable[Score]) -> Score:
    """The scores of several baths as one."""
    counts = list(zip(*scores, strict=True))
    return Score(*map(sum, counts[:4]), sum(counts[4], []), sum(counts[5], []))


def frequency_khz(spins: Any, larmor_khz: float) -> np.ndarray:
    """The precession frequency in m_s = −1."""
    return np.hypot(larmor_khz + np.asarray(spins.a_par_khz), np.asarray(spins.a_perp_khz))


def is_outer(spins: Any, larmor_khz: float) -> np.ndarray:
    return np.abs(frequency_khz(spins, larmor_khz) - larmor_khz) >= OUTER_KHZ


def is_clear(spins: Any) -> np.ndarray:
    """A⊥ is over 15 kHz and over a tenth of |A∥|, and one coupling is over 20 kHz."""
    a_par, a_perp = np.abs(np.asarray(spins.a_par_khz)), np.asarray(spins.a_perp_khz)
    return (a_perp > 15) & (a_perp > a_par / 10) & (np.maximum(a_par, a_perp) > 20)


def confident(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["probability"] >= CONFIDENT]


def _couplings(spins: Any) -> np.ndarray:
    return np.column_stack([spins.a_par_khz, spins.a_perp_khz]).astype(float)


def _by_frequency(spins: Any, larmor_khz: float) -> np.ndarray:
    return np.column_stack([frequency_khz(spins, larmor_khz), spins.a_perp_khz]).astype(float)


def pair(rows: np.ndarray, spins: np.ndarray, tolerance: Any, wanted: Any = False) -> np.ndarray:
    """For each row the index of its spin, or −1. Both are arrays of (spin, coordinate).

    The pairing has as many pairs as can be, then as many `wanted` spins, then the least distance.
    """
    distance = np.max(np.abs(rows[:, None] - spins) / tolerance, axis=-1, initial=0)
    near, most = distance <= 1, len(rows) + 1
    row, spin = linear_sum_assignment(
        np.where(near, distance - most * np.asarray(wanted) - 2 * most**2, 0)
    )
    partner = np.full(len(rows), -1)
    partner[row] = np.where(near[row, spin], spin, -1)
    return partner


def _score(rows: pd.DataFrame, spins: Any, partner: np.ndarray, wanted: np.ndarray) -> Score:
    found = np.isin(np.arange(wanted.size), partner)
    return Score(
        int(np.sum(partner >= 0)),
        int(np.sum(partner < 0)),
        int(np.sum(found & wanted)),
        int(wanted.sum()),
        _couplings(rows)[partner < 0].round(2).tolist(),
        _couplings(spins)[wanted & ~found].round(2).tolist(),
    )


def _short_tolerance(spins: Any) -> np.ndarray:
    size = np.hypot(*_couplings(spins).T)[:, None]
    return np.maximum([_SHORT_A_PAR_KHZ, _SHORT_A_PERP_KHZ], size * [_A_PAR_SHARE, _A_PERP_SHARE])


def short_sequence(table: pd.DataFrame, spins: Any) -> Score:
    """For 32 pulses or so. `spins` has `a_par_khz` and `a_perp_khz`, like `Case.spins`.

    A row is true within 1.5 kHz in A∥ and 6 kHz in A⊥, or 1% and 5% of a strong spin's coupling.
    """
    rows, clear = confident(table), is_clear(spins)
    partner = pair(_couplings(rows), _couplings(spins), _short_tolerance(spins), clear)
    return _score(rows, spins, partner, clear)


def unsigned(table: pd.DataFrame, spins: Any) -> Score:
    """For the levels (−½, ½), which barely feel A∥: a row's interval must hold the true |A∥|.

    It has 1.5 kHz to spare, and A⊥ must be within 6 kHz.
    """
    rows, clear = confident(table), is_clear(spins)
    low, high = rows["a_par_low_khz"].to_numpy(), rows["a_par_high_khz"].to_numpy()
    centre = np.column_stack([(low + high) / 2, rows["a_perp_khz"]])
    reach = np.column_stack([(high - low) / 2, 0 * low]) + [_SHORT_A_PAR_KHZ, _SHORT_A_PERP_KHZ]
    partner = pair(centre, np.abs(_couplings(spins)), reach[:, None], clear)
    return _score(rows, spins, partner, clear)


def long_sequence(table: pd.DataFrame, case: Case) -> Score:
    """For the coupled baths. Only outer rows, and clear outer spins, count.

    A row is true within 0.15 kHz in frequency, and in A⊥ within 3.5 kHz or 5% of the coupling.
    """
    larmor, spins, rows = GAMMA_KHZ_PER_GAUSS * case.field_gauss, case.spins, confident(table)
    rows, wanted = rows[is_outer(rows, larmor)], is_clear(spins) & is_outer(spins, larmor)
    size = np.hypot(spins.a_par_khz, spins.a_perp_khz)[:, None]
    tolerance = np.maximum([_LONG_FREQUENCY_KHZ, _LONG_A_PERP_KHZ], size * [0, _A_PERP_SHARE])
    partner = pair(_by_frequency(rows, larmor), _by_frequency(spins, larmor), tolerance, wanted)
    return _score(rows, spins, partner, wanted)


def nv401_found(table: pd.DataFrame) -> int:
    """How many of the four clear spins of nv401G-n32.csv are confident, within 2 and 7 kHz."""
    partner = pair(_couplings(confident(table)), np.array(NV401_CLEAR_KHZ), np.array([2.0, 7.0]))
    return int(np.sum(partner >= 0))


def nv403_spins() -> pd.DataFrame:
    """The 50 published spins by label, with two entries mended and the 19 to find as `wanted`."""
    listed = pd.read_csv(_NV403_LIST, index_col="label")
    listed.loc["C13", "f_minus_khz"] = 424.449  # as its couplings give: 424.499 is a misprint
    listed.loc["C33", "a_perp_khz"] = 4.8  # not measured, so that of its DFT site
    outer = np.abs(listed["f_minus_khz"] - NV403_LARMOR_KHZ) >= OUTER_KHZ
    return listed.assign(wanted=outer & (listed.index != "C7"))


def nv403(table: pd.DataFrame) -> Score:
    """For nv403G-n256.csv: confident outer rows against the 19 visible outer spins.

    A row is true within 0.15 kHz of a listed frequency, and in A⊥ within 3.5 kHz or twice the
    listed error. C7, whose A⊥ is about 1 kHz, is invisible and counts neither way.
    """
    listed, rows = nv403_spins(), confident(table)
    rows, wanted = rows[is_outer(rows, NV403_LARMOR_KHZ)], listed["wanted"].to_numpy()
    across = np.fmax(_LONG_A_PERP_KHZ, 2 * listed["a_perp_err"].to_numpy())
    partner = pair(
        _by_frequency(rows, NV403_LARMOR_KHZ),
        listed[["f_minus_khz", "a_perp_khz"]].to_numpy(),
        np.column_stack([np.full(across.size, _LONG_FREQUENCY_KHZ), across]),
        wanted,
    )
    counted = partner != listed.index.get_loc("C7")
    rows, partner = rows[counted], partner[counted]
    splitting = dict(zip(partner, rows.get("splitting_hz", ()), strict=False))
    splittings = {
        label: float(splitting.get(listed.index.get_loc(label), np.nan))
        for label in NV403_SPLIT_SPINS
    }
    return _score(rows, listed, partner, wanted)._replace(splittings_hz=splittings)


def right_splittings(score: Score) -> int:
    """How many of C1 to C4 have a splitting within 60 Hz of 476."""
    return sum(abs(hz - NV403_SPLITTING_HZ) <= 60 for hz in (score.splittings_hz or {}).values())


def unmatched(
    table: pd.DataFrame,
    other: pd.DataFrame,
    least: float = CONFIDENT,
    larmor_khz: float | None = None,
) -> pd.DataFrame:
    """The confident rows of `table` that pair with no row of `other` as probable as `least`.

    With `larmor_khz` the tolerances are those of a long sequence, and else of a short one.
    """
    rows, others = confident(table), other[other["probability"] >= least]
    if larmor_khz is None:
        return rows[pair(_couplings(rows), _couplings(others), _short_tolerance(others)) < 0]
    places = _by_frequency(rows, larmor_khz), _by_frequency(others, larmor_khz)
    return rows[pair(*places, np.array([_LONG_FREQUENCY_KHZ, _LONG_A_PERP_KHZ])) < 0]
