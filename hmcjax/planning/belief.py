"""What is known before the next measurement: the uncertain spins, and the signal to expect."""

from dataclasses import dataclass

import numpy as np

from hmcjax.analysis.record import SLOT_VARIABLES, FitRecord
from hmcjax.errors import InputError
from hmcjax.model.couplings import kind_of
from hmcjax.physics.coherence import dip_depths
from hmcjax.physics.signal import FRAME_VARIABLES, frame_draws, require_tensors, signals
from hmcjax.physics.sites import Sites, gammas_of
from hmcjax.physics.splittings import lines_felt
from hmcjax.physics.trace import Experiment

PRIOR_NOISE = 0.02  # of P_x, as in typical measured traces
# What describes a candidate spin. Its `bearing_deg` is counted from the tilted field's azimuth.
CANDIDATE_COLUMNS = (
    *("a_par_khz", "a_perp_khz", "isotope", "splitting_hz", "width_hz"),
    *FRAME_VARIABLES,
)
_SIGNAL_DRAWS = 48
_COUNTED_DRAWS = 1000
_DRAWS_AS_CANDIDATES = 8
_MOST_CANDIDATES = 1000
_NEIGHBOURHOOD = 10
_PRIOR_SHARE = 0.1  # of the count variance: a finite run misses orbits that the data allow

Draws = dict[str, np.ndarray]


def _rows(spins: Draws) -> np.ndarray:
    """Spins as (..., `CANDIDATE_COLUMNS`), with zeros for what they lack."""
    zeros = np.zeros(spins["a_par_khz"].shape)
    return np.stack([spins.get(name, zeros) for name in CANDIDATE_COLUMNS], axis=-1).astype(float)


def _held_spins(draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """The draw that holds each spin, and the spin as a candidate."""
    held = np.isfinite(draws["a_par_khz"])
    if "bearing_deg" in draws and "azimuth_deg" in draws:
        draws = draws | {"bearing_deg": draws["bearing_deg"] - draws["azimuth_deg"]}
    return np.nonzero(held)[0], np.nan_to_num(_rows(draws)[held])


def _orbits(sites: Sites, tilted: bool, random: np.random.Generator) -> np.ndarray:
    """A candidate for each orbit. A tilt tells its sites apart, so each gets a random bearing."""
    spins = {"a_par_khz": sites.orbit_a_par_khz, "a_perp_khz": sites.orbit_a_perp_khz}
    spins["isotope"] = sites.orbit_isotope
    if tilted:
        spins |= frame_draws(require_tensors(sites)[np.unique(sites.orbit, return_index=True)[1]])
        spins["bearing_deg"] = random.uniform(0, 360, sites.orbit_size.size)
    return _rows(spins)


def _count_variances(draws: Draws, candidates: np.ndarray) -> np.ndarray:
    """The variance of the number of spins nearest to each candidate, and the part of it that is
    not an exchange with the candidates around it."""
    from scipy.spatial import KDTree

    draw, spins = _held_spins(draws)
    apart = np.array([1, 1, 1e6])  # for A∥, A⊥ and the isotope: isotopes never match
    tree = KDTree(candidates[:, :3] * apart)
    counts = np.zeros((len(candidates), len(draws["a_par_khz"])), np.float32)
    np.add.at(counts, (tree.query(spins[:, :3] * apart)[1], draw), 1)
    counts -= counts.mean(axis=1, keepdims=True)
    around = tree.query(tree.data, range(1, min(_NEIGHBOURHOOD, len(candidates)) + 1))[1]
    variance = np.mean(counts * counts, axis=1, dtype=float)
    kept = np.mean(counts * sum(counts[column] for column in around.T), axis=1, dtype=float)
    return np.stack([variance, np.clip(kept, 0, variance)])


def _prior_draws(sites: Sites, random: np.random.Generator) -> Draws:
    """Sites filled at their abundance, in their distant bath."""
    held = random.random((_SIGNAL_DRAWS, len(sites))) < sites.abundance
    site = np.argsort(~held, axis=1, kind="stable")[:, : max(1, held.sum(axis=1).max())]
    held = np.take_along_axis(held, site, axis=1)
    return {
        "a_par_khz": np.where(held, sites.orbit_a_par_khz[sites.orbit[site]], np.nan),
        "a_perp_khz": np.where(held, sites.orbit_a_perp_khz[sites.orbit[site]], np.nan),
        "isotope": sites.isotope[site],
        "site": site,
        "bath_strength": np.ones((_SIGNAL_DRAWS, 1)),
    }


def _posterior_draws(posterior: FitRecord, trace: int, most: int) -> Draws:
    """Every variable of some draws, as if `trace` were the only trace."""
    draws = posterior.flat_draws(most)
    if not posterior.traces[trace].tilted:
        draws.pop("azimuth_deg", None)  # which that trace says nothing of
    return {
        name: values[:, [trace]] if values.ndim == 2 and name not in SLOT_VARIABLES else values
        for name, values in draws.items()
    }


def _in_tilted_field(draws: Draws, sites: Sites, random: np.random.Generator) -> Draws:
    """The draws, with their sites' tensors and a random azimuth where the fit gave none."""
    if "bearing_deg" not in draws:
        site = draws["site"]
        draws = draws | frame_draws((site >= 0)[..., None, None] * require_tensors(sites)[site])
    return {"azimuth_deg": random.uniform(0, 360, (len(draws["site"]), 1))} | draws


@dataclass(frozen=True, eq=False)
class Belief:
    """The spins that a measurement could find, rule out or tell apart.

    Attributes:
        sites: The candidate sites.
        candidates: One row for each possible spin, with the `CANDIDATE_COLUMNS`.
        count_variance: The variance of the number of spins at each candidate. It is near 0 where
            one is surely there, and where one surely is not.
        absence_share: The share of that variance which is over whether there is a spin at all, and
            not over which of several candidates it is.
        baths: Draws of the spins and of the signal's other factors.
        amplitude: The signal's change from no coherence to full coherence.
        noise: The standard deviation of a new point.
        decay_us: Draws of the envelope's 1/e time.
        stretch: Draws of its exponent.
    """

    sites: Sites
    candidates: np.ndarray
    count_variance: np.ndarray
    absence_share: np.ndarray
    baths: Draws
    amplitude: float
    noise: float
    decay_us: np.ndarray
    stretch: np.ndarray

    @classmethod
    def of_sites(cls, sites: Sites, random: np.random.Generator, tilted: bool = False) -> "Belief":
        """Before any data: P_x with no decay. `tilted` is about the field to be planned for."""
        variance = np.bincount(sites.orbit, sites.abundance * (1 - sites.abundance))
        if not variance.any():
            raise InputError(
                f"Every abundance of {sites.name} is 0 or 1, so there is nothing to learn. Set "
                "the sample's with sites.with_abundance(...)."
            )
        kept, variance = _thinned(variance, random)
        spins = _orbits(sites, tilted, random)[kept], variance, np.ones(kept.size)
        baths, no_decay = _prior_draws(sites, random), (np.array([np.inf]), np.ones(1))
        baths = _in_tilted_field(baths, sites, random) if tilted else baths
        return cls(sites, *spins, baths, 0.5, PRIOR_NOISE, *no_decay)

    @classmethod
    def of_posterior(
        cls, posterior: FitRecord, trace: int, random: np.random.Generator, tilted: bool = False
    ) -> "Belief":
        """After a fit, for a new trace that resembles its `trace`."""
        sites = posterior.sites

        def draws(most: int) -> Draws:
            own = _posterior_draws(posterior, trace, most)
            return _in_tilted_field(own, sites, random) if tilted else own

        many, few = _posterior_draws(posterior, trace, _COUNTED_DRAWS), draws(_SIGNAL_DRAWS)
        candidates = _orbits(sites, tilted, random)
        if not kind_of(posterior.settings["couplings"]).pinned:
            # Off the table, telling a few draws of one spin apart sharpens its couplings.
            drawn = _held_spins(draws(_DRAWS_AS_CANDIDATES))[1]
            distinct = np.unique(drawn[:, :3], axis=0, return_index=True)[1]
            candidates = np.concatenate([candidates, drawn[distinct]])
        variances = _count_variances(many, candidates)
        prior = np.bincount(sites.orbit, sites.abundance + 1e-12, len(candidates))
        variances += _PRIOR_SHARE * max(variances[0].sum(), 1.0) * prior / prior.sum()
        kept, variance = _thinned(variances[0], random)
        spins = candidates[kept], variance, variances[1, kept] / variances[0, kept]

        # The paper preset's noise is a device to flatten the likelihood, and not the data's.
        scatter = "rms_residual" if posterior.settings["preset"] == "paper" else "noise"
        amplitude, noise = (np.median(np.abs(many[name])) for name in ("amplitude", scatter))
        decay = (few[name][:, 0].astype(float) for name in ("decay_us", "stretch"))
        return cls(sites, *spins, few, float(amplitude), float(noise), *decay)

    def envelopes(self, tau_us: np.ndarray) -> np.ndarray:
        """The decay (draw, point)."""
        return np.exp(-((tau_us / self.decay_us[:, None]) ** self.stretch[:, None]))

    def depths(self, experiment: Experiment) -> np.ndarray:
        """The dip depth (candidate, point)."""
        a_par, a_perp, isotope, splitting, width, bearing_deg, *in_plane = self.candidates.T
        gamma = gammas_of(self.sites.isotopes)[isotope.astype(int)]
        lines = (splitting, width)[: lines_felt(experiment) // 2]  # each doubles the work
        return dip_depths(
            experiment,
            *(a_par, a_perp, gamma, *lines),
            azimuth=-np.radians(bearing_deg),
            in_plane_khz=np.array(in_plane),
            zero_field_mhz=self.sites.zero_field_mhz,
        )

    def sensitivity(self, experiment: Experiment) -> np.ndarray:
        """The Δχ² that a dip of depth 1 would leave at each point, for the first spin to be found
        and for the last.

        A dip multiplies the signal that the other spins leave. While those are unknown only their
        mean signal carries it, and their spread acts as noise. Once they are known, all of it does.
        """
        ones = np.ones((len(self.baths["a_par_khz"]), 1))
        plain = {"amplitude": 1, "decay_us": np.inf, "stretch": 1, "field_shift": 0, "delay_us": 0}
        draws = self.baths | {name: value * ones for name, value in plain.items()}
        coherence = signals(draws, experiment, self.sites, coherent=True)
        # Averaging over draws of the decay discounts long τ by the chance that nothing is left.
        power = (self.amplitude / self.noise) ** 2 * np.mean(
            self.envelopes(experiment.tau_us) ** 2, axis=0
        )
        mean_square, spread = coherence.mean(axis=0) ** 2, coherence.var(axis=0)
        return power * np.stack([mean_square / (1 + power * spread), mean_square + spread])


def _thinned(variance: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The candidates to keep, and their variance. Priority sampling leaves its sums unbiased."""
    priority = variance / (1 - random.random(variance.size))
    too_many = variance.size > _MOST_CANDIDATES
    threshold = np.sort(priority)[-_MOST_CANDIDATES - 1] if too_many else 0
    kept = np.flatnonzero(priority > threshold)
    return kept, np.maximum(variance[kept], threshold)
