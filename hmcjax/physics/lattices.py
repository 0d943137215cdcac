"""Generated lattices with point-dipole couplings, for when there is no DFT table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hmcjax.errors import InputError
from hmcjax.physics.sites import CARBON_13, SILICON_29, Isotope, Sites, table_error_khz

# (μ0/4π)·h·γe/2π: times a nucleus's γ/2π in kHz/G and over r³ in Å³, it gives kHz.
_DIPOLE = 1e-7 * 6.62607015e-34 * 2.802495e10 * 1e34
_MAX_RADIUS_ANG = 100.0

_DIAMOND_CELL_ANG = 3.567
_DIAMOND_BOND_ANG = _DIAMOND_CELL_ANG * 3**0.5 / 4
# In the frame of the DFT table, whose origin is the relaxed nitrogen.
_NV_VACANCY_Z_ANG = -1.702
_NV_DIPOLE_Z_ANG = -2.19
_SIC_A_ANG, _SIC_C_ANG = 3.073, 10.053
_SIC_STACKING = {"hh": (0, -1, -2, -1), "kk": (0, 1, 0, -1)}
# From the silicon vacancy towards its three carbons: the height that agrees best with DFT.
_SIC_DIPOLE_Z_ANG = -0.5
# D of the axial divacancies, PL1 and PL2 (Falk et al., Nat. Commun. 4, 1819, 2013).
_SIC_ZERO_FIELD_MHZ = {"hh": 1336.0, "kk": 1305.0}

# Median |A∥(dipole) − A∥(DFT)| round the NV centre, in shells with these edges.
_ERROR_SHELLS_ANG = np.array([5.0, 8.0, 12.0, 16.0, 22.0])
_ERROR_KHZ = np.array([19.0, 1.1, 0.2, 0.1])
# Beyond 10 Å a divacancy's DFT couplings miss the dipole's by 2 to 5 times diamond's scaled errors.
# The factor rises from 1 to the middle of that range between these distances.
_SIC_ERROR_FACTOR = ((7.0, 10.0), (1.0, 3.2))


def _dipole_error_khz(distance_ang: np.ndarray) -> np.ndarray:
    """The shells' errors joined by power laws, the innermost of which continues inwards."""
    volume = _ERROR_SHELLS_ANG**3
    knots, errors = np.log((volume[1:] + volume[:-1]) / 2) / 3, np.log(_ERROR_KHZ)
    slope = (errors[1] - errors[0]) / (knots[1] - knots[0])
    where = np.log(distance_ang)
    return np.exp(np.interp(where, knots, errors) + slope * np.minimum(where - knots[0], 0))


def _bond_feet(spacing: float, bond: float, stacking: Sequence[int], reach: float) -> np.ndarray:
    """The lower atom of each bond along z in a tetrahedral crystal, but for that at the origin.

    Bonds stand in triangular layers of the given `spacing`, shifted sideways by `stacking`.
    """
    height = 4 * bond / 3
    across, up = int(1.2 * reach / spacing) + 3, int(reach / height) + 2
    i, j, layer = np.mgrid[-across : across + 1, -across : across + 1, -up : up + 1].reshape(3, -1)
    shift = np.take(stacking, layer, mode="wrap") / 3**0.5
    feet = np.stack([spacing * (i + j / 2), spacing * (j * 3**0.5 / 2 + shift), height * layer], 1)
    return feet[feet.any(axis=1)]


def _dipole_sites(
    spacing: float,
    bond: float,
    stacking: Sequence[int],
    species: tuple[Isotope, Isotope],
    *,
    vacancy_z: float,
    dipole_z: float,
    error_factor: tuple[Sequence[float], Sequence[float]] = ((0.0,), (1.0,)),
    radius_ang: float,
    min_khz: float,
    max_khz: float,
    name: str,
) -> Sites:
    """A crystal of `species` (lower, upper) that lacks the bond whose foot is at `vacancy_z`.

    `error_factor` holds distances in Å, and what diamond's errors are multiplied by at each.
    """
    if not 5 <= radius_ang <= _MAX_RADIUS_ANG:
        raise InputError(f"radius_ang is {radius_ang}, but must be from 5 to {_MAX_RADIUS_ANG:g}.")
    feet = _bond_feet(spacing, bond, stacking, radius_ang) + [0, 0, vacancy_z]
    position = np.concatenate([feet, feet + [0, 0, bond]])
    distance = np.linalg.norm(position - [0, 0, dipole_z], axis=1)
    inside = distance <= radius_ang
    position, distance, kind = (
        position[inside],
        distance[inside],
        np.flatnonzero(inside) // len(feet),
    )

    gamma = np.array([isotope.gamma_khz_per_gauss for isotope in species])[kind]
    cosine = (position[:, 2] - dipole_z) / distance
    sine = np.hypot(position[:, 0], position[:, 1]) / distance
    strength = _DIPOLE * gamma / distance**3
    a_par, a_perp = strength * (3 * cosine**2 - 1), np.abs(3 * strength * cosine * sine)
    direction = (position - [0, 0, dipole_z]) / distance[:, None]
    tensor = strength[:, None, None] * (3 * direction[:, :, None] * direction[:, None] - np.eye(3))
    # Diamond's errors carry over to other hosts at the same distance in bond lengths.
    scale = bond / _DIAMOND_BOND_ANG
    error = _dipole_error_khz(distance / scale) / scale**3
    error *= np.abs(gamma) / CARBON_13.gamma_khz_per_gauss
    error = np.maximum(error, table_error_khz(a_par, a_perp)) * np.interp(distance, *error_factor)
    return Sites.from_couplings(
        a_par,
        a_perp,
        position_ang=position,
        isotope=np.array([isotope.name for isotope in species])[kind].tolist(),
        min_khz=min_khz,
        max_khz=max_khz,
        error_khz=error,
        tensor_khz=tensor,
        name=name,
    )


def diamond(
    min_khz: float = 5.0,
    max_khz: float = 250.0,
    abundance: float = CARBON_13.abundance,
    *,
    radius_ang: float = 30.0,
) -> Sites:
    """The carbon sites within `radius_ang` of an NV centre, with the nitrogen at the origin.

    Couplings and full hyperfine tensors are those of a point dipole, in the frame of the DFT table
    of Takács and Ivády. They are poor within about 10 Å, where `error_khz` is wide to match.

    Args:
        min_khz: Sites whose larger coupling, |A∥| or A⊥, is at most this join the distant bath.
        max_khz: Sites whose larger coupling is at least this are left out.
        abundance: The fraction of carbon that is ¹³C. The default is the natural 0.0107.
        radius_ang: The lattice's radius in Å, from 5 to 100.

    Returns:
        The sites, for `recover`, `simulate` or `random_bath`.

    Example:
        >>> sites = diamond(min_khz=20, radius_ang=12)
        >>> sites.tensor_khz.shape == (len(sites), 3, 3)
        True
    """
    return _dipole_sites(
        _DIAMOND_CELL_ANG / 2**0.5,
        _DIAMOND_BOND_ANG,
        (0, 1, 2),
        (CARBON_13, CARBON_13),
        vacancy_z=_NV_VACANCY_Z_ANG,
        dipole_z=_NV_DIPOLE_Z_ANG,
        radius_ang=radius_ang,
        min_khz=min_khz,
        max_khz=max_khz,
        name="diamond NV (point dipole)",
    ).with_abundance(abundance)


def silicon_carbide(
    min_khz: float = 5.0,
    max_khz: float = 250.0,
    abundance: Mapping[str, float] | None = None,
    *,
    divacancy: str = "kk",
    radius_ang: float = 30.0,
) -> Sites:
    """The ¹³C and ²⁹Si sites round an axial divacancy ("hh" or "kk") in 4H-SiC.

    The silicon vacancy is the origin. Couplings and full hyperfine tensors are those of a point
    dipole 0.5 Å from it, towards the three carbon neighbours that carry the spin.

    Args:
        min_khz: Sites whose larger coupling, |A∥| or A⊥, is at most this join the distant bath.
        max_khz: Sites whose larger coupling is at least this are left out.
        abundance: Fractions that differ from the natural ones, such as `{"29Si": 0.0015}`.
        divacancy: "hh" (PL1, D = 1,336 MHz) or "kk" (PL2, D = 1,305 MHz).
        radius_ang: The lattice's radius in Å, from 5 to 100.

    Returns:
        The sites, for `recover`, `simulate` or `random_bath`.
    """
    if divacancy not in _SIC_STACKING:
        raise InputError(
            f"divacancy is {divacancy!r}, but must be 'hh' or 'kk'. The basal ones do not lie "
            "along the c axis: give their couplings as a site table."
        )
    bond = 3 * _SIC_C_ANG / 16
    sites = _dipole_sites(
        _SIC_A_ANG,
        bond,
        _SIC_STACKING[divacancy],
        (SILICON_29, CARBON_13),
        vacancy_z=0.0,
        dipole_z=_SIC_DIPOLE_Z_ANG,
        error_factor=_SIC_ERROR_FACTOR,
        radius_ang=radius_ang,
        min_khz=min_khz,
        max_khz=max_khz,
        name=f"4H-SiC {divacancy} divacancy (point dipole)",
    )
    sites = replace(sites, zero_field_mhz=_SIC_ZERO_FIELD_MHZ[divacancy])
    return sites if abundance is None else sites.with_abundance(abundance)
