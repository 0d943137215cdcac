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
from hmcjax.analysis.spin_table import LIKELY, spin_rows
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


def _images(record: FitRecord, row: Any) -> tuple[np.ndarray, np.ndarray]:
    """Possible aliases (image, 2) of a row, and the share of the draws that hold each.

    They are known in closed form for one aligned field, when one of the levels is m_s = 0.
    """
    points = join(record.traces)
    settings = np.column_stack([points.field_gauss, points.levels])
    if points.tilted or np.ptp(settings, axis=0).any() or points.levels[0, 0] != 0:
        return np.zeros((0, 2)), np.zeros(0)
    kind = [isotope.name for isotope in record.sites.isotopes].index(row.isotope)
    m_s = points.levels[0, 1]
    cancelling = record.sites.isotopes[kind].gamma_khz_per_gauss * points.field_gauss[0] / m_s

    def precession(a_par: Any, a_perp: Any) -> Any:
        return a_par - cancelling + 1j * np.abs(a_perp)

    own = precession(row.a_par_khz, row.a_perp_khz)
    orders = np.arange(-_MOST_ORDERS, _MOST_ORDERS + 1)
    shifts = np.append(np.outer(_alias_spacings_khz(points.tau_us) / abs(m_s), orders), 0)
    signed = np.unique(np.round(np.add.outer(shifts, [abs(own), -abs(own)]), 2))
    images = signed * own / (abs(own) or 1)
    images = images.real + 1j * np.abs(images.imag)
    limit = record.settings.get("coupling_limit_khz") or _LIMIT_KHZ
    images = images[np.maximum(np.abs(images.real + cancelling), images.imag) <= limit]

    # An alias keeps the uncertainty of the frequency, and that of the axis's angle.
    width = np.hypot(
        row.a_par_high_khz - row.a_par_low_khz, row.a_perp_high_khz - row.a_perp_low_khz
    )
    resolution = 1e3 / (2 * np.pi * abs(m_s) * (points.tau_us * points.pulses).max() + 1e-9)
    reach = width + resolution
    draws = thinned_draws(record)
    draw, slot = np.nonzero(np.isfinite(draws["a_par_khz"]) & (draws["isotope"] == kind))
    drawn = precession(draws["a_par_khz"][draw, slot], draws["a_perp_khz"][draw, slot])
    frequency, shares = np.abs(drawn), []
    for image in images:
        near = np.flatnonzero(np.abs(frequency - abs(image)) <= reach)
        near = near[np.abs(np.angle(drawn[near] * image.conjugate())) * abs(own) <= reach]
        shares.append(np.unique(draw[near]).size / len(draws["k"]))
    return np.column_stack([images.real + cancelling, images.imag]), np.array(shares)


def _candidates(record: FitRecord, row: Any, rows: pd.DataFrame) -> pd.DataFrame:
    """The row itself, then the other rows and its images, but for those that merely lie close."""
    columns = ["probability", "a_par_khz", "a_perp_khz"]
    # Aliases exclude each other, so their probabilities add up to 1 at most.
    rivals = (rows["isotope"] == row.isotope) & (rows["probability"] + row.probability <= 1.05)
    listed = rows.loc[[row.Index, *rows.index[rivals & (rows.index != row.Index)]], columns]
    images, shares = _images(record, row)
    values = np.vstack([listed.to_numpy(), np.column_stack([shares, images])])
    one_turn_khz = 1e3 / max(max(trace.tau_us.max() for trace in record.traces), 1e-9)
    apart = np.linalg.norm(values[:, None, 1:] - values[:, 1:], axis=-1) > one_turn_khz / 2
    # An image that the table already lists must not count twice.
    new = apart[0] & (apart[:, : len(listed)].all(axis=1) | (np.arange(len(values)) < len(listed)))
    new[0] = True
    table = pd.DataFrame(values, columns=columns)
    table["spin"] = pd.array([*listed.index, *[None] * len(images)], "Int64")
    return table[new]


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
    rows = rows[~rows["known"]]
    size = np.hypot(rows["a_par_khz"], rows["a_perp_khz"])
    for row in list(rows.itertuples()):
        if row.Index not in rows.index:
            continue
        strong = size[row.Index] > STRONG_KHZ
        if not strong and row.probability > 1 - _LEAST_SHARE:
            continue
        members = _candidates(record, row, rows)
        others = members["probability"].iloc[1:]
        if others.empty or row.probability + others.sum() < LIKELY:
            continue
        if not strong and others.max() < _LEAST_SHARE:
            continue
        members = members[_equal_fits(record, members)]
        visited = (members["probability"] >= _LEAST_SHARE).sum()
        if (len(members) if strong else visited) < 2 or members["probability"].sum() < LIKELY:
            continue
        tau, separable = _separating_taus(record, members)
        members = members.sort_values("probability", ascending=False, kind="stable")
        described = {"group": len(groups) + 1, "tau_us": [tau] * len(members)}
        groups.append(members.assign(**described, separable=separable))
        rows = rows.drop(members["spin"].dropna())
    table = pd.concat(groups, ignore_index=True) if groups else pd.DataFrame(columns=[*_COLUMNS])
    return table[list(_COLUMNS)].astype(_COLUMNS)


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
