"""Made-up baths and the traces that they would give."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from hmcjax.errors import InputError
from hmcjax.physics.factors import FACTORS
from hmcjax.physics.known import ReferenceSpins
from hmcjax.physics.signal import frame_draws, signals
from hmcjax.physics.sites import (
    CARBON_13,
    Isotope,
    IsotopeLike,
    Sites,
    column,
    couplings,
    gammas_of,
    index_isotopes,
    tensors,
)
from hmcjax.physics.trace import Experiment, Trace

PAPER_TAU_US = np.arange(1, 251) * 8.0 / 250
PAPER_TAU_US.flags.writeable = False

Seed = int | Sequence[int] | np.random.Generator


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Bath:
    """A set of nuclear spins, such as `Bath([20, -35], [30, 12])`.

    Give `isotope` by name, or as indices into `isotopes`, which is how it is kept. `site`
    indexes the table that the bath was drawn from, and is −1 off the lattice. `splitting_hz` is
    the distance between each spin's two lines, and `width_hz` the RMS shift about each: both are
    0 by default. A tilted field needs `tensor_khz`, the full tensors as (spin, 3, 3).
    """

    a_par_khz: np.ndarray
    a_perp_khz: np.ndarray
    isotope: np.ndarray
    isotopes: tuple[Isotope, ...]
    site: np.ndarray
    splitting_hz: np.ndarray
    width_hz: np.ndarray
    tensor_khz: np.ndarray | None

    def __init__(
        self,
        a_par_khz: ArrayLike,
        a_perp_khz: ArrayLike,
        isotope: IsotopeLike = CARBON_13,
        isotopes: Sequence[Isotope] | None = None,
        site: ArrayLike = -1,
        *,
        splitting_hz: ArrayLike = 0.0,
        width_hz: ArrayLike = 0.0,
        tensor_khz: ArrayLike | None = None,
    ) -> None:
        a_par, a_perp = couplings(a_par_khz, a_perp_khz)
        if isotopes is None:
            kind, isotopes = index_isotopes(isotope, a_par.size)
        else:
            kind = column("isotope", np.asarray(isotope), a_par.size)
            if not np.isin(kind, range(len(isotopes))).all():
                raise InputError(f"isotope must hold indices into the {len(isotopes)} isotopes.")
        self.__dict__.update(
            a_par_khz=a_par,
            a_perp_khz=a_perp,
            isotope=kind.astype(np.int32),
            isotopes=tuple(isotopes),
            site=column("site", site, a_par.size).astype(np.int32),
            splitting_hz=np.abs(column("splitting_hz", splitting_hz, a_par.size)),
            width_hz=np.abs(column("width_hz", width_hz, a_par.size)),
            tensor_khz=None if tensor_khz is None else tensors(tensor_khz, a_par.size),
        )

    def __len__(self) -> int:
        return self.a_par_khz.size

    def __repr__(self) -> str:
        lines = [f"Bath of {len(self)} spin(s)", "isotope  A∥ (kHz)  A⊥ (kHz)   site"]
        for kind, a_par, a_perp, site in zip(
            self.isotope, self.a_par_khz, self.a_perp_khz, self.site, strict=True
        ):
            place = site if site >= 0 else "–"
            lines.append(f"{self.isotopes[kind].name:>7}{a_par:10.2f}{a_perp:10.2f}{place:>7}")
        return "\n".join(lines)

    @property
    def gamma_khz_per_gauss(self) -> np.ndarray:
        return gammas_of(self.isotopes)[self.isotope]

    @property
    def magnitude_khz(self) -> np.ndarray:
        return np.hypot(self.a_par_khz, self.a_perp_khz)


def _generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed is {seed!r}, but must be a whole number, zero or more.") from None


def random_bath(
    sites: Sites, spins: int | None = None, *, seed: Seed, perturb_khz: float = 0.0
) -> Bath:
    """Spins on distinct sites, strongest first.

    Given `spins`, sites are drawn in proportion to their isotope's abundance, so uniformly in
    diamond. Otherwise each site is filled with that probability. `perturb_khz` then moves every
    A∥ and A⊥ by that much, up or down at random. The same `seed` gives the same bath.

    Example:
        >>> from hmcjax import diamond
        >>> len(random_bath(diamond(), 5, seed=0))
        5
    """
    if not 0 <= perturb_khz < math.inf:
        raise InputError(f"perturb_khz is {perturb_khz}, but must be finite, and zero or more.")
    random, abundance = _generator(seed), sites.abundance
    most = np.count_nonzero(abundance)
    if spins is None:
        site = np.flatnonzero(random.random(len(sites)) < abundance)
    elif spins not in range(most + 1):
        raise InputError(
            f"spins is {spins!r}, but must be a whole number from 0 to {most:,}, the sites of "
            f"{sites.name} that can hold one."
        )
    elif spins == 0:
        site = np.arange(0)
    else:
        site = random.choice(len(sites), int(spins), replace=False, p=abundance / abundance.sum())
    site = site[np.argsort(-np.hypot(sites.a_par_khz, sites.a_perp_khz)[site], kind="stable")]
    shift = perturb_khz * random.choice([-1, 1], (2, site.size))
    a_par, a_perp = sites.a_par_khz[site] + shift[0], sites.a_perp_khz[site] + shift[1]
    tensor = None if sites.tensor_khz is None else sites.tensor_khz[site]
    return Bath(a_par, a_perp, sites.isotope[site], sites.isotopes, site, tensor_khz=tensor)


def paper_baths(sites: Sites, seed: Seed = 0, *, perturb_khz: float = 0.0) -> list[Bath]:
    """The paper's default set: 16 baths, of 5 to 20 spins."""
    random = _generator(seed)
    return [random_bath(sites, n, seed=random, perturb_khz=perturb_khz) for n in range(5, 21)]


def _factor_values(
    experiment: Experiment, given: Mapping[str, float], nitrogen: str
) -> dict[str, float]:
    """The values given, and the priors' centres for the other parameters of their factors."""
    known = [name for kind in FACTORS for name in kind.names]
    if unknown := sorted(given.keys() - known):
        raise InputError(f"factors names {unknown[0]!r}. Choose from {', '.join(known)}.")
    values: dict[str, float] = {}
    for kind in FACTORS:
        asked = kind.wanted({"nitrogen": nitrogen}) and not kind.wanted({})
        if asked or given.keys() & kind.names:
            values |= {
                n: p.centre for n, p in zip(kind.names, kind.priors(experiment), strict=True)
            }
    return values | dict(given)


def _spin_draws(bath: Bath | ReferenceSpins, tilted: bool) -> dict[str, np.ndarray]:
    names = ("a_par_khz", "a_perp_khz", "isotope", "splitting_hz", "width_hz")
    spins = {name: getattr(bath, name) for name in names if hasattr(bath, name)}
    if tilted:
        if (tensor := getattr(bath, "tensor_khz", None)) is None:
            raise InputError(
                "The field is tilted, but the bath has no full hyperfine tensors. Draw it with "
                "random_bath from sites that have them, or give Bath(..., tensor_khz=)."
            )
        spins |= frame_draws(tensor)
    return {name: values[None] for name, values in spins.items()}


def simulate(
    bath: Bath | ReferenceSpins,
    tau_us: ArrayLike,
    *,
    pulses: ArrayLike,
    field_gauss: ArrayLike,
    noise: ArrayLike = 0.001,
    transition: ArrayLike = -1,
    levels: ArrayLike | None = None,
    tilt_deg: ArrayLike = 0.0,
    azimuth_deg: float = 0.0,
    nitrogen: str | int = "none",
    offset: float = 0.5,
    amplitude: float = 0.5,
    decay_us: float = math.inf,
    stretch: float = 1.0,
    distant: Sites | None = None,
    factors: Mapping[str, float] | None = None,
    seed: Seed = 0,
    name: str = "simulated",
) -> Trace:
    """The trace of a bath: offset + amplitude · ∏ factors · ∏ M, plus Gaussian noise.

    Args:
        bath: The spins.
        tau_us: Half the spacing between π pulses, in µs.
        pulses: The number of π pulses: one value or one for each point, as are the next five.
        field_gauss: The size of the field.
        noise: The standard deviation of a point.
        transition: The m_s that pairs with 0: -1 or +1.
        levels: In place of `transition`, the m_s of any two electron levels.
        tilt_deg: The field's angle to the defect's axis.
        azimuth_deg: The direction of that tilt, from the x axis of the bath's tensors.
        nitrogen: The host nucleus: 14, 15 or "none".
        offset: The signal at no coherence.
        amplitude: Its change at full coherence.
        decay_us: The 1/e time of the envelope exp(−(τ/decay_us)^stretch). By default no decay.
        stretch: That envelope's exponent.
        distant: Adds the broad dips of this table's sites below its coupling floor.
        factors: Other parameters by their names in a fit's draws, such as `n14_mixing_1_khz`.
        seed: Fixes the noise.
        name: Shown in reports.

    Returns:
        A trace with no error bars, like most measured ones.

    Example:
        >>> simulate(Bath([20], [30]), [1.0, 2.0], pulses=32, field_gauss=403)
        <Trace: 2 points, τ 1 to 2 µs, 32 pulses, 403 G>
    """
    experiment = Experiment(
        tau_us, pulses, field_gauss, transition, levels=levels, tilt_deg=tilt_deg
    )
    sigma = column("noise", noise)
    if sigma.size not in (1, len(experiment)) or (sigma < 0).any():
        raise InputError("noise must be zero or more: one value, or one for each point.")
    if not (decay_us > 0 and 0 < stretch < math.inf):
        raise InputError(
            f"decay_us is {decay_us} and stretch is {stretch}, but both must be above zero. "
            "Use decay_us=inf for no decay."
        )
    if not math.isfinite(offset + amplitude):
        raise InputError(f"offset is {offset} and amplitude is {amplitude}. Both must be finite.")
    if str(nitrogen) not in ("14", "15", "none"):
        raise InputError(f"nitrogen is {nitrogen!r}. Choose from 14, 15 and 'none'.")
    given = {"decay_us": decay_us, "stretch": stretch, **(factors or {})}
    if distant is not None:
        given = {"bath_strength": 1.0} | given
    values = _factor_values(experiment, given, str(nitrogen))
    values |= {"offset": offset, "amplitude": amplitude, "azimuth_deg": azimuth_deg}
    values |= {"field_shift": 0.0, "delay_us": 0.0}
    draws = _spin_draws(bath, experiment.tilted)
    draws |= {name: np.full((1, 1), value) for name, value in values.items()}
    # The bath's isotopes follow the table's own, which its distant rows refer to.
    host = Sites.from_couplings([10.0], [10.0]) if distant is None else distant
    draws["isotope"] = draws["isotope"] + len(host.isotopes)
    host = replace(host, isotopes=(*host.isotopes, *bath.isotopes))
    scatter = sigma * _generator(seed).standard_normal(len(experiment))
    signal = signals(draws, experiment, host)[0] + scatter
    return Trace(signal=signal, name=name, **experiment.settings())
