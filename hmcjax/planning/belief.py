"""What is known before the next measurement: the spins in doubt, and the signal to expect."""

from dataclasses import dataclass

import numpy as np

from hmcjax.analysis.record import FitRecord
from hmcjax.errors import InputError
from hmcjax.physics.coherence import dip_depths
from hmcjax.physics.signal import signals
from hmcjax.physics.sites import Sites, gammas_of
from hmcjax.physics.trace import Experiment

PRIOR_NOISE = 0.02  # of P_x, as in typical measured traces
_SIGNAL_DRAWS = 48
_COUNTED_DRAWS = 1000
_DRAWS_AS_CANDIDATES = 8
_MOST_CANDIDATES = 1000
_NEIGHBOURHOOD = 10
_PRIOR_SHARE = 0.1  # of the doubt: a finite run misses orbits that the data allow


def _flat_spins(draws: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The draw that holds each spin, and its A∥, A⊥ and isotope."""
    held = np.isfinite(draws["a_par_khz"])
    columns = [draws[name][held] for name in ("a_par_khz", "a_perp_khz", "isotope")]
    return np.nonzero(held)[0], np.stack(columns, axis=1).astype(float)


def _orbits(sites: Sites) -> np.ndarray:
    return np.stack([sites.orbit_a_par_khz, sites.orbit_a_perp_khz, sites.orbit_isotope], axis=1)


def _count_doubts(draws: dict[str, np.ndarray], candidates: np.ndarray) -> np.ndarray:
    """The variance of the number of spins nearest to each candidate, and the part of it that is
    not an exchange with the candidates around it."""
    from scipy.spatial import KDTree

    draw, spins = _flat_spins(draws)
    apart = np.array([1, 1, 1e6])  # isotopes never match
    tree = KDTree(candidates * apart)
    counts = np.zeros((len(candidates), len(draws["a_par_khz"])), np.float32)
    np.add.at(counts, (tree.query(spins * apart)[1], draw), 1)
    counts -= counts.mean(axis=1, keepdims=True)
    around = tree.query(tree.data, range(1, min(_NEIGHBOURHOOD, len(candidates)) + 1))[1]
    variance = np.mean(counts * counts, axis=1, dtype=float)
    kept = np.mean(counts * sum(counts[column] for column in around.T), axis=1, dtype=float)
    return np.stack([variance, np.clip(kept, 0, variance)])


def _prior_draws(sites: Sites, random: np.random.Generator) -> dict[str, np.ndarray]:
    """Sites filled at their abundance, and read out as P_x with no decay."""
    held = random.random((_SIGNAL_DRAWS, len(sites))) < sites.abundance
    site = np.argsort(~held, axis=1, kind="stable")[:, : max(1, held.sum(axis=1).max())]
    held = np.take_along_axis(held, site, axis=1)
    return {
        "a_par_khz": np.where(held, sites.orbit_a_par_khz[sites.orbit[site]], np.nan),
        "a_perp_khz": np.where(held, sites.orbit_a_perp_khz[sites.orbit[site]], np.nan),
        "isotope": sites.isotope[site],
        "bath_strength": np.ones((_SIGNAL_DRAWS, 1)),
    }


@dataclass(frozen=True, eq=False)
class Belief:
    """`candidates` has the columns A∥, A⊥ and isotope. `doubt` is the variance of the number of
    spins at each: near 0 where one is surely there, and where one surely is not. `absence` is the
    share of that doubt which is over whether there is a spin at all, and not over which it is."""

    sites: Sites
    candidates: np.ndarray
    doubt: np.ndarray
    absence: np.ndarray
    baths: dict[str, np.ndarray]  # draws of the spins and of the distant bath's strength
    amplitude: float
    noise: float
    decay_us: np.ndarray  # draws, as is `stretch`
    stretch: np.ndarray

    @classmethod
    def of_sites(cls, sites: Sites, random: np.random.Generator) -> "Belief":
        doubt = np.bincount(sites.orbit, sites.abundance * (1 - sites.abundance))
        if not doubt.any():
            raise InputError(
                f"Every abundance of {sites.name} is 0 or 1, so there is nothing to learn. Set "
                "the sample's with sites.with_abundance(...)."
            )
        kept, doubt = _thinned(doubt, random)
        spins = _orbits(sites)[kept], doubt, np.ones(kept.size)
        no_decay = np.array([np.inf]), np.ones(1)
        return cls(sites, *spins, _prior_draws(sites, random), 0.5, PRIOR_NOISE, *no_decay)

    @classmethod
    def of_posterior(
        cls, posterior: FitRecord, trace: int, random: np.random.Generator
    ) -> "Belief":
        sites, draws = posterior.sites, posterior.flat_draws(_COUNTED_DRAWS)
        candidates = _orbits(sites)
        if posterior.settings["couplings"] != "table":
            # Off the table, telling a few draws of one spin apart sharpens its couplings.
            drawn = _flat_spins(posterior.flat_draws(_DRAWS_AS_CANDIDATES))[1]
            candidates = np.concatenate([candidates, np.unique(drawn, axis=0)])
        doubts = _count_doubts(draws, candidates)
        prior = np.bincount(sites.orbit, sites.abundance + 1e-12, len(candidates))
        doubts += _PRIOR_SHARE * max(doubts[0].sum(), 1.0) * prior / prior.sum()
        kept, doubt = _thinned(doubts[0], random)
        spins = candidates[kept], doubt, doubts[1, kept] / doubts[0, kept]

        few = posterior.flat_draws(_SIGNAL_DRAWS)
        baths = {name: few[name] for name in ("a_par_khz", "a_perp_khz", "isotope")}
        baths["bath_strength"] = few["bath_strength"][:, [trace]]
        # The paper preset's noise is a device to flatten the likelihood, and not the data's.
        scatter = "rms_residual" if posterior.settings["preset"] == "paper" else "noise"
        amplitude, noise = (np.median(np.abs(draws[n][:, trace])) for n in ("amplitude", scatter))
        decay = (few[name][:, trace].astype(float) for name in ("decay_us", "stretch"))
        return cls(sites, *spins, baths, float(amplitude), float(noise), *decay)

    def envelopes(self, tau_us: np.ndarray) -> np.ndarray:
        """The decay (draw, point)."""
        return np.exp(-((tau_us / self.decay_us[:, None]) ** self.stretch[:, None]))

    def depths(self, experiment: Experiment) -> np.ndarray:
        """The dip depth (candidate, point)."""
        a_par, a_perp, isotope = self.candidates.T
        gammas = gammas_of(self.sites.isotopes)
        return dip_depths(experiment, a_par, a_perp, gammas[isotope.astype(int)])

    def sensitivity(self, experiment: Experiment) -> np.ndarray:
        """The Δχ² that a dip of depth 1 would leave at each point, for the first spin to be found
        and for the last.

        A dip multiplies the signal that the other spins leave. While those are unknown only their
        mean signal carries it, and their spread acts as noise. Once they are known, all of it does.
        """
        ones = np.ones_like(self.baths["bath_strength"])
        plain = {"amplitude": 1, "decay_us": np.inf, "stretch": 1, "field_shift": 0, "delay_us": 0}
        draws = self.baths | {name: value * ones for name, value in plain.items()}
        coherence = signals(draws, experiment, self.sites, coherent=True)
        # Averaging over draws of the decay discounts long τ by the chance that nothing is left.
        power = (self.amplitude / self.noise) ** 2 * np.mean(
            self.envelopes(experiment.tau_us) ** 2, axis=0
        )
        mean_square, spread = coherence.mean(axis=0) ** 2, coherence.var(axis=0)
        return power * np.stack([mean_square / (1 + power * spread), mean_square + spread])


def _thinned(doubt: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The candidates to keep, and their doubt. Priority sampling leaves its sums unbiased."""
    priority = doubt / (1 - random.random(doubt.size))
    threshold = np.sort(priority)[-_MOST_CANDIDATES - 1] if doubt.size > _MOST_CANDIDATES else 0
    kept = np.flatnonzero(priority > threshold)
    return kept, np.maximum(doubt[kept], threshold)
