"""A posterior set against spins that were measured by other means, with the chance level."""

import csv
import math
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import numpy as np

from hmcjax.analysis.matching import drawn_triples, triples
from hmcjax.errors import InputError
from hmcjax.physics.known import ReferenceSpins
from hmcjax.physics.sites import CARBON_13

CHANCE_SHIFTS_KHZ = (-2.0, -1.0, 1.0, 2.0)
_FOUND_FROM = 0.5


def published_spins(measured_only: bool = True) -> ReferenceSpins:
    """The mapped spins of the paper's NV centre, with their frequencies at 403.38 G.

    Both couplings were measured for 27 of the 50. They are from Abobeih et al., Nature 576, 411
    (2019) and van de Stolpe et al., Nat. Commun. 15, 2006 (2024).
    """
    text = (files("hmcjax") / "data" / "nv403G-spins.csv").read_text(encoding="utf-8")
    rows = list(csv.DictReader(text.splitlines()))
    rows = [row for row in rows if row["how"] == "measured" or not measured_only]

    def numbers(name: str) -> list[float]:
        return [float(row[name] or "nan") for row in rows]

    return ReferenceSpins(
        numbers("a_par_khz"),
        numbers("a_perp_khz"),
        label=[row["label"] for row in rows],
        a_par_err=numbers("a_par_err"),
        a_perp_err=numbers("a_perp_err"),
        frequency_khz=numbers("f_minus_khz"),
    )


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """`probability` is the share of draws that hold each reference spin.

    `chance` is the number found when every reference frequency is moved by −2, −1, +1 and +2 kHz.
    """

    reference: ReferenceSpins
    frequency_khz: np.ndarray
    probability: np.ndarray
    chance: tuple[int, ...]

    @property
    def found(self) -> np.ndarray:
        """For each reference spin, whether at least half of the draws hold it."""
        return self.probability >= _FOUND_FROM

    @property
    def count(self) -> int:
        return int(self.found.sum())

    @property
    def summary(self) -> str:
        return (
            f"{self.count} of {len(self.reference)} reference spins found "
            f"(chance level {min(self.chance)} to {max(self.chance)})"
        )

    def table(self) -> dict[str, list[Any]]:
        """One row for each reference spin, as columns that `pandas.DataFrame` takes."""
        return {
            "label": list(self.reference.label),
            "a_par_khz": self.reference.a_par_khz.tolist(),
            "a_perp_khz": self.reference.a_perp_khz.tolist(),
            "frequency_khz": self.frequency_khz.tolist(),
            "probability": self.probability.tolist(),
            "found": self.found.tolist(),
        }

    def __repr__(self) -> str:
        width = max(map(len, ("label", *self.reference.label)))
        lines = [self.summary, f"{'label':<{width}}  A∥ (kHz)  A⊥ (kHz)  probability"]
        for label, a_par, a_perp, _, share, found in zip(*self.table().values(), strict=True):
            mark = "  found" if found else ""
            lines.append(f"{label:<{width}}{a_par:10.2f}{a_perp:10.2f}{share:13.2f}{mark}")
        return "\n".join(lines)


def _field_gauss(posterior: Any, reference: ReferenceSpins, larmor_khz: float | None) -> float:
    if larmor_khz is not None:
        if not 0 < larmor_khz < math.inf:
            raise InputError(f"larmor_khz is {larmor_khz}, but must be finite and above zero.")
        return larmor_khz / CARBON_13.gamma_khz_per_gauss
    if not getattr(posterior, "traces", None):
        raise InputError("Draws alone do not tell the field. Give larmor_khz, that of ¹³C.")
    fields = posterior.traces[0].field_gauss
    if reference.frequency_khz is not None and (fields != fields[0]).any():
        raise InputError(
            "The first trace has several fields. Give larmor_khz: that of ¹³C at the field where "
            "the reference frequencies were measured."
        )
    return float(fields[0])


def compare(
    posterior: Any,
    reference: ReferenceSpins,
    *,
    larmor_khz: float | None = None,
    frequency_tolerance_khz: float = 0.3,
    a_perp_tolerance_khz: float = 3.0,
) -> Comparison:
    """Count the reference spins that the posterior finds, and how many it would find by chance.

    A draw holds a spin if it has one of the same isotope whose precession frequency at m_s = −1
    is within `frequency_tolerance_khz`, and whose A⊥ is within `a_perp_tolerance_khz` or twice
    the reference's error, whichever is larger. `larmor_khz` is that of ¹³C, and defaults to the
    first trace's. A reference without measured frequencies has them computed from its couplings.
    """
    if not (frequency_tolerance_khz > 0 and a_perp_tolerance_khz > 0):
        raise InputError("frequency_tolerance_khz and a_perp_tolerance_khz must be above zero.")
    draws, known = drawn_triples(posterior, reference.isotopes), triples(reference)
    field = _field_gauss(posterior, reference, larmor_khz)
    drawn_khz, known_khz = (
        np.hypot(spins[..., 2] * field + spins[..., 0], spins[..., 1]) for spins in (draws, known)
    )
    if reference.frequency_khz is not None:
        known_khz = np.where(np.isnan(reference.frequency_khz), known_khz, reference.frequency_khz)
    error = np.zeros(len(known)) if reference.a_perp_err is None else reference.a_perp_err
    reach = np.fmax(a_perp_tolerance_khz, 2 * error)

    shifts = (0.0, *CHANCE_SHIFTS_KHZ)
    share = np.empty((len(shifts), len(known)))
    for spin, (_, a_perp, gamma) in enumerate(known):
        alike = (np.abs(draws[..., 1] - a_perp) <= reach[spin]) & (draws[..., 2] == gamma)
        draw, offset = np.nonzero(alike)[0], drawn_khz[alike] - known_khz[spin]
        for row, shift in enumerate(shifts):
            holders = np.unique(draw[np.abs(offset - shift) <= frequency_tolerance_khz])
            share[row, spin] = holders.size / len(draws)
    chance = (share[1:] >= _FOUND_FROM).sum(axis=1)
    return Comparison(reference, known_khz, share[0], tuple(chance.tolist()))
