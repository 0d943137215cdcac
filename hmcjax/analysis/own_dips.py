"""The dips that each spin of the table cuts, apart from those of the others."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from hmcjax.analysis.record import SLOT_VARIABLES, FitRecord, once
from hmcjax.analysis.spin_table import LIKELY, spin_rows, tabulate
from hmcjax.physics.signal import signals
from hmcjax.physics.trace import Experiment

_DRAWS = 1000
_DOUBTFUL_FROM, _MOST_DOUBTFUL_ROWS = 0.2, 5
_WITHOUT_LOSS = {"offset": 0.0, "amplitude": 1.0, "decay_us": np.inf, "bath_strength": 0.0}
_READOUT = (*_WITHOUT_LOSS, "stretch", "field_shift", "delay_us")
Draws = dict[str, np.ndarray]


class OwnDips(NamedTuple):
    """Two signals for each spin, as (spin, point)."""

    alone: np.ndarray  # the signal with no other nucleus
    effect: np.ndarray  # the fit with this spin, less the fit without it


@once
def thinned_draws(record: FitRecord) -> Draws:
    """The flat draws in which typical spins are looked for."""
    return record.flat_draws(_DRAWS)


@once
def _members(record: FitRecord) -> list[np.ndarray]:
    """For each row, the (draw, slot) of spins within its intervals, nearest to its medians first.

    The medians themselves need not form a real spin, least of all in a tilted field.
    """
    draws, rows = thinned_draws(record), tabulate(record).rows
    filled = np.isfinite(draws["a_par_khz"])
    places = np.argwhere(filled)[np.argsort(draws["a_par_khz"][filled])]
    names = [n for n in ("a_par_khz", "a_perp_khz", "splitting_hz") if n in draws]
    values = {name: draws[name][*places.T].astype(float) for name in (*names, "isotope")}
    values["a_perp_khz"] = np.abs(values["a_perp_khz"])
    kinds, members = [kind.name for kind in record.sites.isotopes], []
    for row in rows.to_dict("records"):
        interval = row["a_par_low_khz"] - 1e-3, row["a_par_high_khz"] + 1e-3
        start, stop = np.searchsorted(values["a_par_khz"], interval)
        near = slice(max(start - 1, 0), stop + 1)
        distance = np.where(values["isotope"][near] == kinds.index(row["isotope"]), 0.0, np.inf)
        for name in names:
            stem, unit = name.rsplit("_", 1)
            width = row[f"{stem}_high_{unit}"] - row[f"{stem}_low_{unit}"] + 1e-3
            distance += np.nan_to_num((values[name][near] - row[name]) / width) ** 2
        count = max(1, np.count_nonzero(distance <= 0.5**2))
        members.append(places[near][np.argsort(distance)[:count]])
    return members


def _few_places(record: FitRecord, spins: Sequence[int]) -> np.ndarray:
    """A (draw, slot) for each spin, from as few draws as possible: each costs a whole bath."""
    slots = np.full((len(spins), len(thinned_draws(record)["k"])), -1)
    for row, spin in zip(slots, spins, strict=True):
        draw, slot = _members(record)[spin - 1].T
        draw, nearest = np.unique(draw, return_index=True)
        row[draw] = slot[nearest]
    chosen = np.full(len(spins), -1)
    while (left := chosen < 0).any():
        best = (slots[left] >= 0).sum(axis=0).argmax()
        chosen[left & (slots[:, best] >= 0)] = best
    return np.column_stack([chosen, slots[np.arange(len(spins)), chosen]])


def typical_spins(record: FitRecord, spins: Sequence[int]) -> Draws:
    """One draw for each of these numbers of `spins()`, which holds that nucleus and no other."""
    draws = thinned_draws(record)
    draw, slot = np.transpose([_members(record)[spin - 1][0] for spin in spins])
    lone = {name: draws[name][draw, slot, None] for name in SLOT_VARIABLES if name in draws}
    for name in _READOUT:
        middle = np.quantile(draws[name], 0.5, axis=0, method="nearest")
        lone[name] = np.tile(middle, (slot.size, 1))
    if "azimuth_deg" in draws:
        lone["azimuth_deg"] = draws["azimuth_deg"][draw]
    return lone


def depths(record: FitRecord, lone: Draws, experiment: Experiment, trace: int) -> np.ndarray:
    """The dip depth 1 − M of each draw of `typical_spins`, as (spin, point)."""
    ideal = {name: np.full_like(lone[name], value) for name, value in _WITHOUT_LOSS.items()}
    return 1 - np.asarray(signals(lone | ideal, experiment, record.sites, trace), float)


def remaining_coherence(
    record: FitRecord, spins: Sequence[int], experiment: Experiment, trace: int
) -> np.ndarray:
    """The signal above the offset without each spin in turn, which that spin's M multiplies."""
    draw, slot = _few_places(record, spins).T
    draws = {name: values[draw] for name, values in thinned_draws(record).items()}
    for name in ("a_par_khz", "a_perp_khz"):
        draws[name][np.arange(slot.size), slot] = np.nan
    return np.asarray(signals(draws, experiment, record.sites, trace, coherent=True), float)


def own_dips(record: FitRecord, spins: Sequence[int], trace: int) -> OwnDips:
    """The dips of these numbers of `spins()`, at the points of a trace."""
    data = record.traces[trace]
    if len(spins) == 0:
        return OwnDips(*np.zeros((2, 0, len(data))))
    lone = typical_spins(record, spins)
    depth = depths(record, lone, data, trace)
    empty = {name: values[:1].copy() for name, values in lone.items()}
    empty["a_par_khz"][:], empty["bath_strength"][:] = np.nan, 0.0
    damp_whole = record.settings.get("preset") == "paper"
    ceiling = signals(empty, data, record.sites, trace, damp_whole=damp_whole)
    contrast = signals(empty, data, record.sites, trace, coherent=True)
    effect = -depth * remaining_coherence(record, spins, data, trace)
    return OwnDips(ceiling - contrast * depth, effect)


def shown_rows(record: FitRecord) -> pd.DataFrame:
    """The rows that a result shows: the likely spins, and the best of the doubtful ones."""
    rows = spin_rows(record, _DOUBTFUL_FROM)
    likely = rows["probability"] >= LIKELY
    return rows[likely | ((~likely).cumsum() <= _MOST_DOUBTFUL_ROWS)]


@once
def shown_dips(record: FitRecord) -> tuple[OwnDips, ...]:
    """For each trace, the dips of `shown_rows`."""
    spins = shown_rows(record).index.tolist()
    return tuple(own_dips(record, spins, index) for index in range(len(record.traces)))
