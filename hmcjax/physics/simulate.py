"""Made-up baths and the traces that they would give."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hmcjax.errors import InputError
from hmcjax.physics.background import bath_depth
from hmcjax.physics.coherence import coherence
from hmcjax.physics.known import ReferenceSpins
from hmcjax.physics.sites import (
    CARBON_13,
    Isotope,
    IsotopeLike,
    Sites,
    column,
    couplings,
    gammas_of,
    index_isotopes,
)
from hmcjax.physics.trace import Experiment, Trace

PAPER_TAU_US = np.arange(1, 251) * 8.0 / 250
PAPER_TAU_US.flags.writeable = False

Seed = int | Sequence[int] | np.random.Generator


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Bath:
    """A set of nuclear spins, such as `Bath([20, -35], [30, 12])`.

    Give `isotope` by name, or as indices into `isotopes`, which is how it is kept. `site`
    indexes the table that the bath was drawn from, and is −1 off the lattice.
    """

    a_par_khz: np.ndarray
    a_perp_khz: np.ndarray
    isotope: np.ndarray
    isotopes: tuple[Isotope, ...]
    site: np.ndarray

    def __init__(
        self,
        a_par_khz: ArrayLike,
        a_perp_khz: ArrayLike,
        isotope: IsotopeLike = CARBON_13,
        isotopes: Sequence[Isotope] | None = None,
        site: ArrayLike = -1,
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
    A∥ and A⊥ by that much, up or down at random.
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
    return Bath(a_par, a_perp, sites.isotope[site], sites.isotopes, site)


def paper_baths(sites: Sites, seed: Seed = 0, *, perturb_khz: float = 0.0) -> list[Bath]:
    """The paper's default set: 16 baths, of 5 to 20 spins."""
    random = _generator(seed)
    return [random_bath(sites, n, seed=random, perturb_khz=perturb_khz) for n in range(5, 21)]


def simulate(
    bath: Bath | ReferenceSpins,
    tau_us: ArrayLike,
    *,
    pulses: ArrayLike,
    field_gauss: ArrayLike,
    noise: ArrayLike = 0.001,
    transition: ArrayLike = -1,
    offset: float = 0.5,
    amplitude: float = 0.5,
    decay_us: float = math.inf,
    stretch: float = 1.0,
    distant: Sites | None = None,
    seed: Seed = 0,
    name: str = "simulated",
) -> Trace:
    """offset + amplitude · exp(−(τ/decay_us)^stretch) · background · ∏ M, plus Gaussian noise.

    `noise` is a standard deviation. The trace carries no error bars, like most measured ones.
    `distant` adds the background of that table's sites below the coupling floor.
    """
    experiment = Experiment(tau_us, pulses, field_gauss, transition)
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
    loss = (experiment.tau_us / decay_us) ** stretch
    if distant is not None:
        loss = loss + bath_depth(distant, experiment)
    spins = coherence(experiment, bath.a_par_khz, bath.a_perp_khz, bath.gamma_khz_per_gauss)
    scatter = sigma * _generator(seed).standard_normal(len(experiment))
    return Trace(
        experiment.tau_us,
        offset + amplitude * np.exp(-loss) * spins + scatter,
        pulses=experiment.pulses,
        field_gauss=experiment.field_gauss,
        transition=experiment.transition,
        name=name,
    )
