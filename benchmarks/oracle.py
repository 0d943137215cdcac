"""The spin model written a second time, in NumPy and SciPy, to check the sampler against.

It takes the prior's constants from the package and none of its code. Draws are dictionaries laid
out like `Posterior.flat_draws`.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import stats

from hmcjax.model.priors import A_PERP_ERROR_FACTOR, FREE_SCALE_KHZ, coupling_limit_khz
from hmcjax.physics.sites import Sites
from hmcjax.physics.trace import Experiment, Trace

Draws = dict[str, np.ndarray]
PLAIN = {
    "offset": 0.5,
    "amplitude": 0.5,
    "decay_us": np.inf,
    "stretch": 1.0,
    "bath_strength": 0.0,
    "dof": np.inf,
    "field_shift": 0.0,
    "delay_us": 0.0,
}


def spin_factor(
    a_par: np.ndarray,
    a_perp: np.ndarray,
    larmor_khz: np.ndarray,
    tau_us: np.ndarray,
    experiment: Experiment,
) -> np.ndarray:
    """M by the textbook formula, which holds for an even number of pulses."""
    along = larmor_khz - experiment.transition * a_par
    frequency = np.hypot(along, a_perp)
    alpha, beta = 2e-3 * np.pi * frequency * tau_us, 2e-3 * np.pi * larmor_khz * tau_us
    cos_alpha, cos_beta = np.cos(alpha), np.cos(beta)
    cosine = cos_alpha * cos_beta - along / frequency * np.sin(alpha) * np.sin(beta)
    tilt = (a_perp / frequency) ** 2 * (1 - cos_alpha) * (1 - cos_beta) / (1 + cosine)
    return 1 - tilt * np.sin(experiment.pulses * np.arccos(np.clip(cosine, -1, 1)) / 2) ** 2


def signal(
    draws: Draws, experiment: Experiment, sites: Sites, trace: int = 0, damp_whole: bool = False
) -> np.ndarray:
    """The noiseless signal (draw, point). Parameters that `draws` lacks are those of `PLAIN`."""
    count = len(draws["a_par_khz"])
    own = {n: draws[n][:, trace, None] if n in draws else value for n, value in PLAIN.items()}
    gamma, abundance = np.transpose([(i.gamma_khz_per_gauss, i.abundance) for i in sites.isotopes])
    shape = (count, len(experiment))
    tau_us = np.broadcast_to(experiment.tau_us + own["delay_us"], shape)
    field = np.broadcast_to(experiment.field_gauss * (1 + own["field_shift"]), shape)

    product = np.ones(shape)
    columns = (draws[name].T for name in ("a_par_khz", "a_perp_khz", "isotope"))
    for a_par, a_perp, isotope in zip(*columns, strict=True):
        held = np.isfinite(a_par)
        larmor = gamma[isotope[held], None] * field[held]
        spin = a_par[held, None], a_perp[held, None], larmor
        product[held] *= spin_factor(*spin, tau_us[held], experiment)
    if "bath_strength" in draws:
        for a_par, a_perp, isotope, number in zip(*vars(sites.distant).values(), strict=True):
            dip = 1 - spin_factor(a_par, a_perp, gamma[isotope] * field, tau_us, experiment)
            product *= np.exp(-own["bath_strength"] * abundance[isotope] * number * dip)
    envelope = np.exp(-((experiment.tau_us / own["decay_us"]) ** own["stretch"]))
    return own["offset"] * (envelope if damp_whole else 1) + own["amplitude"] * envelope * product


def log_likelihood(
    draws: Draws, traces: Sequence[Trace], sites: Sites, damp_whole: bool = False
) -> np.ndarray:
    """Of each draw. `noise` is the scale at a trace's median error bar."""
    total = np.zeros(len(draws["a_par_khz"]))
    for number, trace in enumerate(traces):
        residual = trace.signal - signal(draws, trace, sites, number, damp_whole)
        scale = draws["noise"][:, number, None]
        if trace.noise is not None:
            scale = scale * trace.noise / np.median(trace.noise)
        dof = draws["dof"][:, number, None] if "dof" in draws else np.inf
        noise = stats.norm(0, scale) if np.isinf(dof).all() else stats.t(dof, 0, scale)
        total += noise.logpdf(residual).sum(axis=1)
    return total


def on_sites(site: np.ndarray, sites: Sites) -> Draws:
    """Spins with the table's couplings. `site` is (draw, slot), with −1 in empty slots."""
    held = site >= 0
    return {
        "k": held.sum(axis=1),
        "site": site,
        "isotope": np.where(held, sites.isotope[site], 0),
        "a_par_khz": np.where(held, sites.a_par_khz[site], np.nan),
        "a_perp_khz": np.where(held, sites.a_perp_khz[site], np.nan),
    }


def draw_baths(
    rng: np.random.Generator, count: int, sites: Sites, couplings: str, capacity: int
) -> Draws:
    """Baths from the prior that is uniform in k."""
    held = np.arange(capacity) < rng.integers(capacity + 1, size=(count, 1))
    odds = sites.abundance / (1 - sites.abundance)
    site, pending = np.full(held.shape, -1), np.arange(count)
    while pending.size:
        drawn = rng.choice(len(sites), (pending.size, capacity), p=odds / odds.sum())
        site[pending] = np.where(held[pending], drawn, -1)
        ordered = np.sort(site[pending], axis=1)
        shared = ((np.diff(ordered) == 0) & (ordered[:, 1:] >= 0)).any(axis=1)
        pending = pending[shared & (couplings != "free")]
    draws, limit = on_sites(site, sites), coupling_limit_khz(sites)
    if couplings == "table":
        return draws
    for name, low, factor in (("a_par_khz", -limit, 1.0), ("a_perp_khz", 0.0, A_PERP_ERROR_FACTOR)):
        near = (draws[name][held], factor * sites.error_khz[site[held]])
        cauchy = stats.cauchy(*((0.0, FREE_SCALE_KHZ) if couplings == "free" else near))
        draws[name][held] = cauchy.ppf(rng.uniform(cauchy.cdf(low), cauchy.cdf(limit), held.sum()))
    if couplings == "free":
        draws["site"] = np.full(held.shape, -1)
    return draws


def draw_nuisance(
    rng: np.random.Generator, shape: tuple[int, int], priors: Mapping[str, Mapping[str, float]]
) -> Draws:
    """Values (draw, trace) from priors written as `recover` takes them."""
    draws = {}
    for name, prior in priors.items():
        centre, step = prior["centre"], rng.normal(0, prior["spread"], shape)
        least = 2.0 if name == "dof" else 0.0
        linear = name in ("offset", "amplitude", "field_shift", "delay_us")
        draws[name] = centre + step if linear else least + (centre - least) * np.exp(step)
    return draws
