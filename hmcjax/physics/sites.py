"""The places where a nuclear spin can sit, with their couplings and symmetry classes."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hmcjax.errors import InputError
from hmcjax.physics.coherence import GAMMA_13C_KHZ_PER_GAUSS, GAMMA_29SI_KHZ_PER_GAUSS
from hmcjax.physics.distant import DistantBath
from hmcjax.physics.precession import NV_ZERO_FIELD_MHZ

_SAME_PLACE_ANG = 0.03  # allows for positions printed to two decimals
_SAME_IMAGE_KHZ = 0.05  # DFT's numerical scatter between symmetric sites
_SAME_COUPLING_KHZ = 0.005  # stricter, as no geometry confirms the symmetry


@dataclass(frozen=True)
class Isotope:
    """A spin-½ nucleus. `abundance` is the chance that one of its sites holds it."""

    name: str
    gamma_khz_per_gauss: float
    abundance: float

    def __post_init__(self) -> None:
        if not math.isfinite(self.gamma_khz_per_gauss) or self.gamma_khz_per_gauss == 0:
            raise InputError(
                f"gamma_khz_per_gauss of {self.name} is {self.gamma_khz_per_gauss}, but must be "
                "γ/2π with its sign: finite and not zero."
            )
        if not 0 <= self.abundance <= 1:
            raise InputError(
                f"The abundance of {self.name} is {self.abundance}, but must be a fraction from "
                "0 to 1 (1.07% is 0.0107)."
            )


CARBON_13 = Isotope("13C", GAMMA_13C_KHZ_PER_GAUSS, 0.0107)
SILICON_29 = Isotope("29Si", GAMMA_29SI_KHZ_PER_GAUSS, 0.0468)
IsotopeLike = Isotope | str | Sequence[Isotope | str] | np.ndarray


def gammas_of(isotopes: Iterable[Isotope]) -> np.ndarray:
    return np.array([kind.gamma_khz_per_gauss for kind in isotopes])


def _spelling(name: str) -> tuple[str, str]:
    plain = unicodedata.normalize("NFKC", name).lower()
    element = re.sub(r"[\W\d_]", "", plain)
    return {"carbon": "c", "silicon": "si"}.get(element, element), re.sub(r"\D", "", plain)


def find_isotope(
    name: Isotope | str, among: Iterable[Isotope] = (CARBON_13, SILICON_29)
) -> Isotope:
    """The isotope with this name, however it is spelt: 13C, C13, ¹³C, carbon-13 or C."""
    if isinstance(name, Isotope):
        return name
    known = tuple(among)
    element, mass = _spelling(str(name))
    for isotope in known:
        its_element, its_mass = _spelling(isotope.name)
        if element == its_element and mass in ("", its_mass):
            return isotope
    raise InputError(
        f"The isotope {str(name)!r} is not one of {', '.join(i.name for i in known)}. Leave those "
        "rows out, or describe a spin-½ nucleus with Isotope(name, gamma_khz_per_gauss, abundance)."
    )


def index_isotopes(isotope: IsotopeLike, length: int) -> tuple[np.ndarray, tuple[Isotope, ...]]:
    """One isotope, or one for each row, as indices into a tuple that is sorted by name."""
    given = [isotope] if isinstance(isotope, Isotope | str) else list(np.ravel(np.array(isotope)))
    if len(given) not in (1, length):
        raise InputError(
            f"isotope has {len(given)} values but a_par_khz has {length}. Give one, or one each."
        )
    found = {entry: find_isotope(entry) for entry in set(given)}
    isotopes = tuple(sorted(set(found.values()), key=lambda kind: kind.name))
    if len({kind.name for kind in isotopes}) < len(isotopes):
        raise InputError(f"Two different isotopes share a name in {isotopes}. Use one of them.")
    number = {entry: isotopes.index(kind) for entry, kind in found.items()}
    return np.resize(np.array([number[entry] for entry in given], np.int32), length), isotopes


def _real(name: str, values: ArrayLike) -> np.ndarray:
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        return np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be real numbers ({error}).") from None


def column(
    name: str, values: ArrayLike, length: int | None = None, *, gaps: bool = False
) -> np.ndarray:
    """One checked column of a table of spins or sites. `gaps` lets NaN stand for unknown."""
    array = _real(name, values)
    if array.ndim == 0:
        array = np.full(1 if length is None else length, array)
    if array.ndim != 1:
        raise InputError(f"{name} must be one-dimensional, but has shape {array.shape}.")
    if length is not None and array.size != length:
        raise InputError(
            f"{name} has {array.size} values but a_par_khz has {length}. Give one for each."
        )
    bad = np.flatnonzero(np.isinf(array) if gaps else ~np.isfinite(array))
    if bad.size:
        raise InputError(
            f"{name} has {bad.size} non-finite value(s), the first at index {bad[0]} "
            f"({array[bad[0]]}). Drop those rows."
        )
    return array


def couplings(a_par_khz: ArrayLike, a_perp_khz: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """A∥ and |A⊥| as checked vectors of one length. The sign of A⊥ has no effect on a signal."""
    a_par = column("a_par_khz", a_par_khz)
    a_perp = np.atleast_1d(_real("a_perp_khz", a_perp_khz))
    return a_par, np.abs(column("a_perp_khz", a_perp, a_par.size))


def table_error_khz(a_par_khz: np.ndarray, a_perp_khz: np.ndarray) -> np.ndarray:
    """The typical error of an A∥ computed by DFT."""
    return 0.1 + 0.005 * np.hypot(a_par_khz, a_perp_khz)


def _classes(start: np.ndarray, *columns: tuple[np.ndarray, ArrayLike]) -> np.ndarray:
    """Refine the classes `start` until each spans at most the tolerance in every column."""
    label = np.unique(start, return_inverse=True)[1]
    # Clear gaps first, in all columns, so that no true class is cut to break up a chain.
    for forced in (False, True):
        for values, tolerance in columns:
            order = np.lexsort((values, label))
            value, limit = values[order], np.broadcast_to(tolerance, values.shape)[order]
            gap = np.diff(value, prepend=value[0])
            first = (np.diff(label[order], prepend=-1) != 0) | (gap > limit)
            while forced:
                starts, member = np.flatnonzero(first), np.cumsum(first) - 1
                wide = np.maximum.reduceat(value, starts) - value[starts] > limit[starts]
                if not wide.any():
                    break
                inner = np.where(first, 0, gap)
                first |= wide[member] & (inner == np.maximum.reduceat(inner, starts)[member])
            label[order] = np.cumsum(first) - 1
    return label


def _orbits(
    position: np.ndarray, a_par: np.ndarray, a_perp: np.ndarray, isotope: np.ndarray
) -> np.ndarray:
    """Symmetry classes, numbered by isotope and then by rising A∥."""
    placed = np.isfinite(position[:, 0])
    x, y, z = np.nan_to_num(position).T
    radius, azimuth = np.hypot(x, y), np.arctan2(y, x)
    tolerance = np.where(placed, _SAME_IMAGE_KHZ, _SAME_COUPLING_KHZ)
    rings = _classes(2 * isotope + placed, (z, _SAME_PLACE_ANG), (radius, _SAME_PLACE_ANG))

    def with_mirror(angle: float) -> np.ndarray:
        arc = radius * np.abs((azimuth - angle + np.pi / 3) % (2 * np.pi / 3) - np.pi / 3)
        return _classes(rings, (arc, _SAME_PLACE_ANG), (a_par, tolerance), (a_perp, tolerance))

    # Mirrors usually hold the x or y axis. If not, the third harmonic of any symmetric weight
    # points along one.
    turn = float(np.angle(np.sum(np.cos(rings) * radius * np.exp(3j * azimuth)))) / 3
    label = min(map(with_mirror, (0.0, np.pi / 2, turn)), key=np.max)
    size = np.bincount(label)
    keys = [np.round(np.bincount(label, key) / size, 9) for key in (a_perp, a_par, isotope)]
    return np.argsort(np.lexsort(keys)).astype(np.int32)[label]


def _positions(position_ang: ArrayLike | None, length: int) -> np.ndarray:
    if position_ang is None:
        return np.full((length, 3), np.nan)
    position = _real("position_ang", position_ang)
    if position.shape != (length, 3):
        raise InputError(
            f"position_ang has shape {position.shape}, but must be ({length}, 3): x, y and z in Å "
            "for each site."
        )
    if np.isinf(position).any():
        raise InputError("position_ang has non-finite values. Use NaN for an unknown position.")
    position[np.isnan(position).any(axis=1)] = np.nan
    rows = np.flatnonzero(np.isfinite(position[:, 0]))
    if rows.size:
        place = _classes(0 * rows, *((axis, _SAME_PLACE_ANG) for axis in position[rows].T))
        shared = np.flatnonzero(np.bincount(place) > 1)
        if shared.size:
            first, second = rows[place == shared[0]][:2]
            raise InputError(
                f"The sites at index {first} and {second} have the same position, "
                f"{position[first].round(3).tolist()}. Drop the duplicate, and check that "
                "positions are in Å."
            )
    return position


def tensors(tensor_khz: ArrayLike, length: int) -> np.ndarray:
    """Checked hyperfine tensors."""
    full = _real("tensor_khz", tensor_khz)
    if full.shape != (length, 3, 3) or not np.isfinite(full).all():
        raise InputError(
            f"tensor_khz has shape {full.shape}, but must be ({length}, 3, 3) and finite: the "
            "hyperfine tensor of each site, in kHz."
        )
    return full


@dataclass(frozen=True, eq=False, repr=False)
class Sites:
    """Candidate sites, each of which holds at most one spin. Build with `from_couplings`.

    `isotope` indexes `isotopes`. Sites with the same `orbit` are equivalent by symmetry.
    `error_khz` is the half-width of a Cauchy prior on the error of the tabulated A∥.
    """

    position_ang: np.ndarray
    a_par_khz: np.ndarray
    a_perp_khz: np.ndarray
    isotope: np.ndarray
    orbit: np.ndarray
    error_khz: np.ndarray
    isotopes: tuple[Isotope, ...]
    distant: DistantBath
    name: str
    tensor_khz: np.ndarray | None = None  # (site, 3, 3)
    zero_field_mhz: float = NV_ZERO_FIELD_MHZ  # the defect's D, which matters in a tilted field

    @classmethod
    def from_couplings(
        cls,
        a_par_khz: ArrayLike,
        a_perp_khz: ArrayLike,
        *,
        position_ang: ArrayLike | None = None,
        isotope: IsotopeLike = CARBON_13,
        min_khz: float = 5.0,
        max_khz: float = 250.0,
        error_khz: ArrayLike | None = None,
        tensor_khz: ArrayLike | None = None,
        name: str = "sites",
    ) -> "Sites":
        """Keep the sites with min_khz < max(|A∥|, A⊥) < max_khz. Weaker ones go to `distant`.

        The defect's axis is the z axis. `error_khz` defaults to 0.1 kHz + 0.5% of the coupling.
        `tensor_khz`, of shape (site, 3, 3), holds the full hyperfine tensors: a tilted field
        needs them.
        """
        a_par, a_perp = couplings(a_par_khz, a_perp_khz)
        if a_par.size == 0:
            raise InputError(f"{name} is empty. Give at least one site.")
        if not 0 <= min_khz < max_khz:
            raise InputError(
                f"min_khz is {min_khz} and max_khz is {max_khz}. They need 0 ≤ min_khz < max_khz."
            )
        position = _positions(position_ang, a_par.size)
        kind, isotopes = index_isotopes(isotope, a_par.size)
        if error_khz is None:
            error_khz = table_error_khz(a_par, a_perp)
        error = column("error_khz", error_khz, a_par.size)
        if (error <= 0).any():
            raise InputError(f"error_khz is {error.min():g}, but must be above zero.")

        strength = np.maximum(np.abs(a_par), a_perp)
        weak, kept = strength <= min_khz, (strength > min_khz) & (strength < max_khz)
        if not kept.any():
            raise InputError(
                f"No site of {name} has a coupling between {min_khz:g} and {max_khz:g} kHz: they "
                f"run from {strength.min():.4g} to {strength.max():.4g}. Check that they are in "
                "kHz, or change min_khz and max_khz."
            )
        table = position[kept], a_par[kept], a_perp[kept], kind[kept]
        distant = DistantBath.of(a_par[weak], a_perp[weak], kind[weak])
        full = None if tensor_khz is None else tensors(tensor_khz, a_par.size)[kept]
        return cls(*table, _orbits(*table), error[kept], isotopes, distant, str(name), full)

    @classmethod
    def from_bath_array(
        cls,
        bath: Any,
        *,
        isotopes: Sequence[Isotope] = (CARBON_13, SILICON_29),
        min_khz: float = 5.0,
        max_khz: float = 250.0,
        error_khz: ArrayLike | None = None,
        name: str = "BathArray",
    ) -> "Sites":
        """Sites from a PyCCE `BathArray`, or any record array with its fields N, xyz and A.

        Every row becomes a candidate, so generate the bath with all concentrations at 1.
        `isotopes` gives the γ and the real abundance for each name in N.
        """
        try:
            names, position = np.ravel(np.asarray(bath["N"])).astype(str), np.asarray(bath["xyz"])
            tensor = np.asarray(bath["A"], dtype=np.float64).reshape(names.size, 3, 3)
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(
                "A BathArray needs the fields N (isotope), xyz (Å) and A (one 3×3 hyperfine "
                f"tensor in kHz for each row), but reading them failed: {error}"
            ) from None
        if names.size and not tensor.any():
            raise InputError(
                "The BathArray's hyperfine tensors are all zero. Fill them first, for example "
                "with bath.from_point_dipole([0, 0, 0])."
            )
        found = {label: find_isotope(label, isotopes) for label in np.unique(names)}
        return cls.from_couplings(
            tensor[:, 2, 2],
            np.hypot(tensor[:, 2, 0], tensor[:, 2, 1]),
            position_ang=position,
            isotope=[found[label] for label in names],
            min_khz=min_khz,
            max_khz=max_khz,
            error_khz=error_khz,
            tensor_khz=tensor,
            name=name,
        )

    def with_abundance(self, abundance: float | Mapping[str, float]) -> "Sites":
        """The same sites in a purified or enriched sample: a fraction, or `{"13C": 0.0015}`."""
        if not isinstance(abundance, Mapping):
            if len(self.isotopes) > 1:
                example = {kind.name: kind.abundance for kind in self.isotopes}
                raise InputError(f"{self.name} has several isotopes. Name them, as in {example}.")
            abundance = {self.isotopes[0].name: abundance}
        new = {find_isotope(key, self.isotopes).name: share for key, share in abundance.items()}
        isotopes = (replace(i, abundance=new.get(i.name, i.abundance)) for i in self.isotopes)
        return replace(self, isotopes=tuple(isotopes))

    def __len__(self) -> int:
        return self.a_par_khz.size

    def __repr__(self) -> str:
        kinds = " and ".join(kind.name for kind in self.isotopes)
        return (
            f"<Sites {self.name!r}: {len(self):,} of {kinds} in {self.orbit_size.size:,} orbits, "
            f"{self.distant.count.sum():,.0f} distant>"
        )

    def _orbit_mean(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.orbit, values) / self.orbit_size

    @property
    def gamma_khz_per_gauss(self) -> np.ndarray:
        return gammas_of(self.isotopes)[self.isotope]

    @property
    def abundance(self) -> np.ndarray:
        return np.array([kind.abundance for kind in self.isotopes])[self.isotope]

    @property
    def orbit_size(self) -> np.ndarray:
        return np.bincount(self.orbit)

    @property
    def orbit_a_par_khz(self) -> np.ndarray:
        return self._orbit_mean(self.a_par_khz)

    @property
    def orbit_a_perp_khz(self) -> np.ndarray:
        return self._orbit_mean(self.a_perp_khz)

    @property
    def orbit_error_khz(self) -> np.ndarray:
        return self._orbit_mean(self.error_khz)

    @property
    def orbit_isotope(self) -> np.ndarray:
        return self._orbit_mean(self.isotope).astype(np.int32)
