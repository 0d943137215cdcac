"""The dips that each spin of the table cuts, apart from those of the others."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hmcjax.analysis.record import SLOT_VARIABLES, FitRecord, once
from hmcjax.analysis.spin_table import tabulate
from hmcjax.physics.signal import signals
from hmcjax.physics.trace import Experiment

_DRAWS = 1000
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
def _typical_places(record: FitRecord) -> np.ndarray:
    """For each row, the (draw, slot) nearest to its medians: those need not form a real spin."""
    draws, rows = thinned_draws(record), tabulate(record).rows
    filled = np.isfinite(draws["a_par_khz"])
    places, isotope = np.argwhere(filled), draws["isotope"][filled]
    names = [n for n in ("a_par_khz", "a_perp_khz", "splitting_hz") if n in draws and n in rows]
    values = {name: draws[name][filled] for name in names}
    values["a_perp_khz"] = np.abs(values["a_perp_khz"])
    kinds, chosen = [kind.name for kind in record.sites.isotopes], []
    for row in rows.to_dict("records"):
        distance = np.where(isotope == kinds.index(row["isotope"]), 0.0, np.inf)
        for name in names:
            stem, unit = name.rsplit("_", 1)
            width = row[f"{stem}_high_{unit}"] - row[f"{stem}_low_{unit}"] + 1e-3
            if np.isfinite(width):
                distance += ((values[name] - row[name]) / width) ** 2
        chosen.append(places[distance.argmin()])
    return np.reshape(chosen, (-1, 2)).astype(int)


def _typical_draws(record: FitRecord, spins: Sequence[int]) -> tuple[Draws, np.ndarray]:
    """A copy of the draw that holds each spin's typical value, and its slot there."""
    draw, slot = _typical_places(record)[np.asarray(spins, int) - 1].T
    return {name: values[draw] for name, values in thinned_draws(record).items()}, slot


def typical_spins(record: FitRecord, spins: Sequence[int]) -> Draws:
    """One draw for each of these numbers of `spins()`, which holds that nucleus and no other."""
    draws, slot = _typical_draws(record, spins)
    lone = {n: draws[n][np.arange(slot.size), slot, None] for n in SLOT_VARIABLES if n in draws}
    for name in _READOUT:
        middle = np.quantile(thinned_draws(record)[name], 0.5, axis=0, method="nearest")
        lone[name] = np.tile(middle, (slot.size, 1))
    if "azimuth_deg" in draws:
        lone["azimuth_deg"] = draws["azimuth_deg"]
    return lone


def depths(record: FitRecord, lone: Draws, experiment: Experiment, trace: int) -> np.ndarray:
    """The dip depth 1 − M of each draw of `typical_spins`, as (spin, point)."""
    ideal = {name: np.full_like(lone[name], value) for name, value in _WITHOUT_LOSS.items()}
    return 1 - np.asarray(signals(lone | ideal, experiment, record.sites, trace), float)


def remaining_coherence(
    record: FitRecord, spins: Sequence[int], experiment: Experiment, trace: int
) -> np.ndarray:
    """The signal above the offset without each spin in turn, which that spin's M multiplies."""
    draws, slot = _typical_draws(record, spins)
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
