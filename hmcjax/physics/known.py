"""Spins that were measured by other means: to pin in a fit, or to score a fit against."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hmcjax.errors import InputError
from hmcjax.physics.sites import (
    CARBON_13,
    Isotope,
    IsotopeLike,
    column,
    couplings,
    gammas_of,
    index_isotopes,
)


def _optional(name: str, values: ArrayLike | None, length: int) -> np.ndarray | None:
    if values is None:
        return None
    array = column(name, values, length, gaps=True)
    if (array < 0).any():
        raise InputError(f"{name} is {np.nanmin(array):g}, but cannot be negative.")
    return array


@dataclass(frozen=True, init=False, eq=False, repr=False)
class ReferenceSpins:
    """A list of known spins.

    The errors are standard deviations in kHz. `frequency_khz` is the measured precession
    frequency with the electron in m_s = −1. Each of these three is None if not given, and
    NaN for a spin that lacks it. `isotope` indexes `isotopes`.
    """

    label: tuple[str, ...]
    a_par_khz: np.ndarray
    a_perp_khz: np.ndarray
    a_par_err: np.ndarray | None
    a_perp_err: np.ndarray | None
    frequency_khz: np.ndarray | None
    isotope: np.ndarray
    isotopes: tuple[Isotope, ...]

    def __init__(
        self,
        a_par_khz: ArrayLike,
        a_perp_khz: ArrayLike,
        *,
        label: Sequence[str] | np.ndarray | None = None,
        a_par_err: ArrayLike | None = None,
        a_perp_err: ArrayLike | None = None,
        frequency_khz: ArrayLike | None = None,
        isotope: IsotopeLike = CARBON_13,
    ) -> None:
        a_par, a_perp = couplings(a_par_khz, a_perp_khz)
        count = a_par.size
        if count == 0:
            raise InputError("The list of spins is empty. Give at least one.")
        labels = np.atleast_1d(np.arange(1, count + 1) if label is None else np.asarray(label))
        if labels.shape != (count,):
            raise InputError(
                f"label has {labels.size} values but a_par_khz has {count}. Give one for each."
            )
        kind, isotopes = index_isotopes(isotope, count)
        self.__dict__.update(
            label=tuple(str(text) for text in labels),
            a_par_khz=a_par,
            a_perp_khz=a_perp,
            a_par_err=_optional("a_par_err", a_par_err, count),
            a_perp_err=_optional("a_perp_err", a_perp_err, count),
            frequency_khz=_optional("frequency_khz", frequency_khz, count),
            isotope=kind,
            isotopes=isotopes,
        )

    def __len__(self) -> int:
        return self.a_par_khz.size

    def __repr__(self) -> str:
        shown = ", ".join(self.label[:5]) + (", …" if len(self) > 5 else "")
        return f"<ReferenceSpins: {len(self)} ({shown})>"

    def __getitem__(self, spins: int | slice | Sequence[int] | np.ndarray) -> "ReferenceSpins":
        """The spins chosen by an index, a slice, a mask or an index array."""
        rows = np.atleast_1d(np.arange(len(self))[spins])
        optional = {n: getattr(self, n) for n in ("a_par_err", "a_perp_err", "frequency_khz")}
        return ReferenceSpins(
            self.a_par_khz[rows],
            self.a_perp_khz[rows],
            label=[self.label[row] for row in rows],
            isotope=[self.isotopes[kind] for kind in self.isotope[rows]],
            **{name: values[rows] for name, values in optional.items() if values is not None},
        )

    @property
    def gamma_khz_per_gauss(self) -> np.ndarray:
        return gammas_of(self.isotopes)[self.isotope]
