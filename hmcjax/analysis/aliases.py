"""Couplings far apart that give the same signal at the measured τ.

A nucleus enters the signal through the axis of its precession and the phase 2πfτ. On a grid of τ
with step Δτ, f and f + n/Δτ give the same phase, and a negative frequency is the reversed axis.
A Hahn echo cannot tell f from −f either, which mirrors A∥ about the value that cancels γB.
"""

from typing import Any

import numpy as np
import pandas as pd

from hmcjax.analysis.detectability import NOTICED_FROM
from hmcjax.analysis.own_dips import (
    Draws,
    depths,
    remaining_coherence,
    thinned_draws,
    typical_spins,
)
from hmcjax.analysis.prediction import relative_bars, residual_rms
from hmcjax.analysis.record import FitRecord, once
from hmcjax.analysis.spin_table import LIKELY, spin_rows, tabulate
from hmcjax.physics.trace import Experiment, join

STRONG_KHZ = 250.0  # every weak spin has strong aliases on a coarse grid, but few sites have them
_LIMIT_KHZ = 3000.0
_LEAST_SHARE = 0.02
_MOST_ORDERS = 50
_TRIED_TAUS, _MOST_TAUS = 1000, 4
_COLUMNS = {
    "group": int,
    "spin": "Int64",
    "probability": float,
    "a_par_khz": float,
    "a_perp_khz": float,
    "tau_us": object,
    "separable": bool,
}


def _alias_spacings_khz(tau_us: np.ndarray) -> np.ndarray:
    """1/Δτ for the usual step and for the common divisor of the steps, or 1/τ for a single τ."""
    tau = np.unique(tau_us)
    steps = np.diff(tau) if tau.size > 1 else tau
    common = 1e-6 * np.gcd.reduce(np.round(1e6 * steps).astype(np.int64))
    return np.array([1e3 / step for step in (np.median(steps), common) if step > 0])


class _Images:
    """The aliases in closed form, which hold in one aligned field if one level is m_s = 0.

    A precession vector is a complex number here, with the part along the axis as its real part.
    """

    def __init__(self, record: FitRecord, isotope: int) -> None:
        points, draws = join(record.traces), thinned_draws(record)
        settings = np.column_stack([points.field_gauss, points.levels])
        zero, m_s = points.levels[0]
        self.known = zero == 0 and not points.tilted and not np.ptp(settings, axis=0).any()
        gamma = record.sites.isotopes[isotope].gamma_khz_per_gauss
        self.cancelling_khz = gamma * points.field_gauss[0] / m_s
        orders = np.arange(-_MOST_ORDERS, _MOST_ORDERS + 1)
        self.shifts_khz = np.append(np.outer(_alias_spacings_khz(points.tau_us) / m_s, orders), 0)
        self.limit_khz = record.settings.get("coupling_limit_khz") or _LIMIT_KHZ
        longest_us = max((points.tau_us * points.pulses).max(), 1e-9)
        self.resolution_khz = 1e3 / (2 * np.pi * abs(m_s) * longest_us)
        held = np.isfinite(draws["a_par_khz"]) & (draws["isotope"] == isotope)
        drawn = self._vector(draws["a_par_khz"][held], draws["a_perp_khz"][held])
        order = np.argsort(np.abs(drawn))
        self.drawn, self.draw, self.draws = drawn[order], np.nonzero(held)[0][order], len(held)
        self.frequency = np.abs(self.drawn).astype(float)

    def _vector(self, a_par_khz: Any, a_perp_khz: Any) -> Any:
        return a_par_khz - self.cancelling_khz + 1j * np.abs(a_perp_khz)

    def of(self, row: Any) -> np.ndarray:
        """The share of the draws, A∥ and A⊥ of each alias of a row, as (image, 3)."""
        own = self._vector(row.a_par_khz, row.a_perp_khz)
        if not self.known or own == 0:
            return np.zeros((0, 3))
        signed = np.unique(np.round(np.add.outer(self.shifts_khz, [abs(own), -abs(own)]), 2))
        images = signed * own / abs(own)
        a_par, a_perp = images.real + self.cancelling_khz, np.abs(images.imag)
        allowed = np.maximum(np.abs(a_par), a_perp) <= self.limit_khz
        a_par, a_perp, shares = a_par[allowed], a_perp[allowed], []
        # An alias keeps the uncertainty of the frequency, and that of the axis's angle.
        reach = self.resolution_khz + np.hypot(
            row.a_par_high_khz - row.a_par_low_khz, row.a_perp_high_khz - row.a_perp_low_khz
        )
        for image in self._vector(a_par, a_perp):
            near = slice(*np.searchsorted(self.frequency, [abs(image) - reach, abs(image) + reach]))
            along = np.abs(np.angle(self.drawn[near] * image.conjugate())) * abs(own) <= reach
            shares.append(np.count_nonzero(np.bincount(self.draw[near][along])) / self.draws)
        return np.column_stack([shares, a_par, a_perp])


@once
def _all_depths(record: FitRecord) -> np.ndarray:
    """The dip depths of every row at every point, as (row, point)."""
    lone = typical_spins(record, spin_rows(record, 0).index.tolist())
    return np.hstack([depths(record, lone, trace, i) for i, trace in enumerate(record.traces)])


def _candidates(
    record: FitRecord, row: Any, rivals: np.ndarray, images: np.ndarray
) -> pd.DataFrame | None:
    """The row, then the rivals and images that may be its aliases. None if there are none.

    `rivals` has the number, probability, A∥ and A⊥ of other rows. These tests are the cheap ones.
    """
    half_turn_khz = 500 / max(max(trace.tau_us.max() for trace in record.traces), 1e-9)

    def apart(couplings: np.ndarray, others: np.ndarray) -> np.ndarray:
        distance = np.linalg.norm(couplings[:, None, -2:] - others[:, -2:], axis=-1)
        return (distance > half_turn_khz).all(axis=1)

    own = np.array([[row.Index, row.probability, row.a_par_khz, row.a_perp_khz]])
    strong = np.hypot(row.a_par_khz, row.a_perp_khz) > STRONG_KHZ
    images = images[apart(images, own)]
    suspected = strong | (np.hypot(*rivals[:, 2:].T) > STRONG_KHZ) | ~apart(rivals, images)
    # Aliases exclude each other, so their probabilities add up to 1 at most.
    rivals = rivals[suspected & apart(rivals, own) & (rivals[:, 1] + row.probability <= 1.05)]
    if len(rivals) and row.probability + rivals[:, 1].sum() + images[:, 0].sum() >= LIKELY:
        dips = _all_depths(record)[np.append(row.Index, rivals[:, 0]).astype(int) - 1]
        rivals = rivals[((dips[1:] - dips[0]) ** 2).sum(axis=1) <= (dips[0] ** 2).sum() / 2]
    images = images[apart(images, rivals)]  # or the table's rows would count twice
    values = np.vstack([own, rivals, np.column_stack([np.full(len(images), np.nan), images])])
    if not _worth_listing(values[:, 1], strong):
        return None
    table = pd.DataFrame(values, columns=["spin", "probability", "a_par_khz", "a_perp_khz"])
    return table.astype({"spin": "Int64"})


def _worth_listing(probabilities: np.ndarray, strong: bool) -> bool:
    count = len(probabilities) if strong else np.count_nonzero(probabilities >= _LEAST_SHARE)
    return bool(count > 1 and probabilities.sum() >= LIKELY)


def _as_draws(record: FitRecord, members: pd.DataFrame) -> Draws:
    """One lone spin for each member. An image takes all but its couplings from the first."""
    lone = typical_spins(record, members["spin"].fillna(members["spin"].iloc[0]).tolist())
    image = members["spin"].isna().to_numpy()
    for name in ("a_par_khz", "a_perp_khz"):
        lone[name][image, 0] = members[name].to_numpy()[image]
    return lone


def _equal_fits(record: FitRecord, members: pd.DataFrame) -> np.ndarray:
    """Which members the data cannot tell from the first, if the data see that one at all."""
    lone, first = _as_draws(record, members), [int(members["spin"].iloc[0])]
    differences, strength = np.zeros(len(members)), 0.0
    for index, (trace, noise) in enumerate(zip(record.traces, residual_rms(record), strict=True)):
        bars = relative_bars(trace)
        sigma = max(noise, 1e-12) * bars / np.sqrt(np.mean(bars**2))
        dips = depths(record, lone, trace, index)
        dips *= remaining_coherence(record, first, trace, index) / sigma
        differences += ((dips - dips[0]) ** 2).sum(axis=1)
        strength += (dips[0] ** 2).sum()
    # Any two spins that barely show have nearly the same signal.
    return differences <= min(NOTICED_FROM, strength / 4)


def _separating_taus(record: FitRecord, members: pd.DataFrame) -> tuple[tuple[float, ...], bool]:
    """A few τ at which the members differ most, and whether those tell every pair apart."""
    index = int(np.argmax([len(trace) for trace in record.traces]))
    trace = record.traces[index]
    low, high = trace.tau_us.min(), trace.tau_us.max()
    low, high = (low, high) if high > low else (low / 2, 1.5 * high)
    # Steps of the golden ratio fall on no grid, and whole nanoseconds can be programmed.
    spread = np.arange(_TRIED_TAUS) * (np.sqrt(5) - 1) / 2 % 1
    tau = np.unique(np.round(low + (high - low) * spread, 3))
    like = np.full(tau.size, np.argsort(trace.pulses, kind="stable")[len(trace) // 2])
    tried = Experiment(**{**trace.settings(like), "tau_us": tau})
    dips = depths(record, _as_draws(record, members), tried, index)
    dips *= remaining_coherence(record, [int(members["spin"].iloc[0])], tried, index)
    one, other = np.triu_indices(len(members), 1)
    chi_squared = ((dips[one] - dips[other]) / max(residual_rms(record)[index], 1e-12)) ** 2
    # Pairs that differ by less than the noise of a point everywhere are left out.
    differ = chi_squared.max(axis=1) > 1
    chi_squared = np.minimum(chi_squared[differ], 16 * NOTICED_FROM)
    chosen: list[int] = []
    total = np.zeros((len(chi_squared), 1))
    for _ in range(min(_MOST_TAUS, tau.size) if differ.any() else 0):
        confusion = np.exp(-(total + chi_squared) / 8).sum(axis=0)  # the Bhattacharyya bound
        confusion[chosen] = np.inf
        chosen.append(int(confusion.argmin()))
        total = total + chi_squared[:, chosen[-1:]]
    return tuple(np.sort(tau[chosen]).tolist()), bool(differ.all())


@once
def _groups(record: FitRecord) -> pd.DataFrame:
    groups: list[pd.DataFrame] = []
    rows = spin_rows(record, _LEAST_SHARE)
    table = rows.reset_index()[["spin", "probability", "a_par_khz", "a_perp_khz"]].to_numpy(float)
    free, isotopes = ~rows["known"].to_numpy(), rows["isotope"].to_numpy()
    # The lowered probability of an unsettled row would not show what it excludes.
    free &= ~tabulate(record).unsettled[rows.index - 1]
    images = {kind.name: _Images(record, i) for i, kind in enumerate(record.sites.isotopes)}
    for at, row in enumerate(rows.itertuples()):
        if not free[at]:
            continue
        free[at] = False
        rivals = table[free & (isotopes == row.isotope)]
        members = _candidates(record, row, rivals, images[row.isotope].of(row))
        if members is None:
            continue
        members = members[_equal_fits(record, members)]
        strong = np.hypot(row.a_par_khz, row.a_perp_khz) > STRONG_KHZ
        if not _worth_listing(members["probability"].to_numpy(), strong):
            continue
        tau, separable = _separating_taus(record, members)
        members = members.sort_values("probability", ascending=False, kind="stable")
        described = {"group": len(groups) + 1, "tau_us": [tau] * len(members)}
        groups.append(members.assign(**described, separable=separable))
        free &= ~rows.index.isin(members["spin"].dropna())
    found = pd.concat(groups, ignore_index=True) if groups else pd.DataFrame(columns=[*_COLUMNS])
    return found[list(_COLUMNS)].astype(_COLUMNS)


def aliases(record: FitRecord) -> pd.DataFrame:
    """The couplings that fit the data equally, for each spin that the measured τ alias.

    A spin is listed if it is stronger than 250 kHz, or if the draws visit two of its aliases.
    Aliases fit equally if their signals differ by a χ² of 25 at most.

    Args:
        record: The fit.

    Returns:
        One row for each alias, and none if no spin is aliased. The aliases of one nucleus share a
        `group`, which counts from 1. `probability` is the share of draws that hold the alias, so
        it includes the prior. `spin` is its number in `spins()`, if it has one. `a_par_khz` and
        `a_perp_khz` are its couplings. `tau_us` holds up to four τ, in µs, at which the group's
        signals differ most with the same sequence. `separable` is false if some of them agree at
        every τ, as mirror images do in a Hahn echo.
    """
    return _groups(record).copy()
