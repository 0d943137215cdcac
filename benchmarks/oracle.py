"""The spin model written a second time, in NumPy and SciPy, to check the sampler against.

It takes the model's constants and tables from the package, and none of its formulas. Draws are
dictionaries laid out like `Posterior.flat_draws`.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from hmcjax.model.couplings import BEARINGS, LARGEST_STRONG_SHARE, STRONG_SCALE_KHZ, STRONG_SITES
from hmcjax.model.priors import A_PERP_ERROR_FACTOR, FREE_SCALE_KHZ, coupling_limit_khz
from hmcjax.physics.factors.nitrogen import (
    N14_A_PAR_KHZ,
    N14_GAMMA_KHZ_PER_GAUSS,
    N14_QUADRUPOLE_KHZ,
)
from hmcjax.physics.precession import GAMMA_ELECTRON_MHZ_PER_GAUSS
from hmcjax.physics.sites import Sites
from hmcjax.physics.splittings import LOG_SPLITTING_EDGES, line_statistics, lines_felt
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
    "azimuth_deg": 0.0,
}
FRAME = ("bearing_deg", "a_rr_excess_khz", "a_tt_excess_khz", "a_rt_khz")
LINEAR = (
    *("offset", "amplitude", "field_shift", "delay_us", "correlation", "azimuth_deg"),
    *("n14_shift_1_khz", "n14_shift_2_khz"),
)
_SLOT = ("a_par_khz", "a_perp_khz", "splitting_hz", "width_hz", *FRAME)


def _dot(one: Sequence, other: Sequence) -> np.ndarray:
    return sum(a * b for a, b in zip(one, other, strict=True))


def spin_factor(
    vectors: Sequence[Sequence],
    tau_us: np.ndarray,
    pulses: np.ndarray,
    shifts_khz: Sequence = (0.0,),
    field_axis: Sequence = (0.0, 0.0, 1.0),
) -> np.ndarray:
    """M from the precession vectors of the two levels, for an even number of pulses.

    It is the mean over shifts of the field. Each moves both frequencies by the mean of their
    first-order changes, and leaves the axes alone.
    """
    first, second = vectors
    f_0, f_1 = np.sqrt(_dot(first, first)), np.sqrt(_dot(second, second))
    f_1 = np.copysign(f_1, _dot(first, second))
    m_z = _dot(first, second) / (f_0 * f_1)
    slope = (_dot(first, field_axis) / f_0 + _dot(second, field_axis) / f_1) / 2
    total = 0.0
    for shift in shifts_khz:
        alpha, beta = (2e-3 * np.pi * (f + slope * shift) * tau_us for f in (f_0, f_1))
        cos_alpha, cos_beta = np.cos(alpha), np.cos(beta)
        cosine = np.clip(cos_alpha * cos_beta - m_z * np.sin(alpha) * np.sin(beta), 1e-15 - 1, 1)
        tilt = (1 - m_z**2) * (1 - cos_alpha) * (1 - cos_beta) / (1 + cosine)
        total += 1 - tilt * np.sin(pulses * np.arccos(cosine) / 2) ** 2
    return total / len(shifts_khz)


def _electron_spin(experiment: Experiment, sites: Sites) -> np.ndarray:
    """⟨S⟩ as (level, across or along the axis, point)."""
    spin = np.stack([0 * experiment.levels.T, experiment.levels.T], axis=1).astype(float)
    s_z, s_x = np.diag([-1.0, 0, 1]), np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]) / 2**0.5
    for point in np.flatnonzero(experiment.tilt_deg):
        angle = np.radians(experiment.tilt_deg[point])
        zeeman = GAMMA_ELECTRON_MHZ_PER_GAUSS * experiment.field_gauss[point]
        energy = sites.zero_field_mhz * s_z**2 + zeeman * (
            np.sin(angle) * s_x + np.cos(angle) * s_z
        )
        states = np.linalg.eigh(energy)[1]
        for level, m_s in enumerate(experiment.levels[point]):
            state = states[:, np.abs(states[int(m_s) + 1]).argmax()]
            spin[level, :, point] = state @ s_x @ state, state @ s_z @ state
    return spin


def _shifts_khz(splitting_hz: np.ndarray, width_hz: np.ndarray, lines: int) -> list:
    half, width = splitting_hz / 2e3, width_hz / 1e3
    if lines == 4:
        return [a * half + b * width for a in (1, -1) for b in (1, -1)]
    return [0.0] if lines == 1 else [sign * np.hypot(half, width) for sign in (1, -1)]


def signal(
    draws: Draws,
    experiment: Experiment,
    sites: Sites,
    trace: int = 0,
    damp_whole: bool = False,
    lines: int = 4,
) -> np.ndarray:
    """The noiseless signal (draw, point). Parameters that `draws` lacks are those of `PLAIN`.

    `lines` is the number that stand for a split spin.
    """
    count, pulses = len(draws["a_par_khz"]), experiment.pulses
    own = {
        name: draws[name][:, trace, None] if name in draws else np.full((count, 1), value)
        for name, value in PLAIN.items()
    }
    gamma, abundance = np.transpose([(i.gamma_khz_per_gauss, i.abundance) for i in sites.isotopes])
    tau_us = experiment.tau_us + own["delay_us"]
    field = experiment.field_gauss * (1 + own["field_shift"])
    electron, tilt = _electron_spin(experiment, sites), np.radians(experiment.tilt_deg)

    def nucleus(rows: np.ndarray | slice, gamma: np.ndarray, lines: int, *spin: Any) -> np.ndarray:
        """In the frame in which the tensor has no yz element."""
        a_par, a_perp, splitting, width, bearing, rr, tt, rt = spin
        tensor = (a_par + rr, rt, a_perp), (rt, a_par + tt, 0.0), (a_perp, 0.0, a_par)
        azimuth = np.radians(own["azimuth_deg"][rows] - bearing)
        cos, sin = np.cos(azimuth), np.sin(azimuth)
        axis = np.sin(tilt) * cos, np.sin(tilt) * sin, np.cos(tilt)
        vectors = [
            [
                gamma * field[rows] * part - _dot(row, (across * cos, across * sin, along))
                for part, row in zip(axis, tensor, strict=True)
            ]
            for across, along in electron
        ]
        shifts = _shifts_khz(splitting, width, lines)
        return spin_factor(vectors, tau_us[rows], pulses, shifts, axis)

    product = np.ones(tau_us.shape)
    for slot, held in enumerate(np.isfinite(draws["a_par_khz"]).T):
        spin = [draws[name][held, slot, None] if name in draws else 0.0 for name in _SLOT]
        own_gamma = gamma[draws["isotope"][held, slot], None]
        product[held] *= nucleus(held, own_gamma, lines if "width_hz" in draws else 1, *spin)
    if own["bath_strength"].any():
        bearings = np.arange(0, 360, 45 if experiment.tilted else 360)
        for a_par, a_perp, isotope, number in zip(*vars(sites.distant).values(), strict=True):
            for bearing in bearings:
                dip = 1 - nucleus(
                    slice(None), gamma[isotope], 1, a_par, a_perp, 0, 0, bearing, 0, 0, 0
                )
                spins = abundance[isotope] * number / bearings.size
                product *= np.exp(-own["bath_strength"] * spins * dip)
    for line, sign in ((1, -1), (2, 1)) if "n14_shift_1_khz" in draws else ():
        shift, mixing = (draws[f"n14_{n}_{line}_khz"][:, trace, None] for n in ("shift", "mixing"))
        centre = (
            N14_QUADRUPOLE_KHZ + shift + sign * N14_GAMMA_KHZ_PER_GAUSS * experiment.field_gauss
        )
        # The shift is counted from the mean frequency in an aligned field.
        centre = centre + sign * N14_A_PAR_KHZ * (
            experiment.levels.mean(axis=1) - electron[:, 1].mean(axis=0)
        )
        vectors = [(m * mixing, 0.0, centre + sign * m * N14_A_PAR_KHZ) for m in electron[:, 1]]
        product *= spin_factor(vectors, tau_us, pulses)
    envelope = np.exp(-((experiment.tau_us / own["decay_us"]) ** own["stretch"]))
    return own["offset"] * (envelope if damp_whole else 1) + own["amplitude"] * envelope * product


def _predecessors(trace: Trace) -> np.ndarray:
    """A matrix that picks the point before each, in a trace that is one sweep with some gaps."""
    order = np.argsort(trace.tau_us)
    steps, matrix = np.diff(trace.tau_us[order]), np.zeros((len(trace), len(trace)))
    matrix[order[:-1], order[1:]] = steps <= 2.5 * np.median(steps)
    return matrix


def log_likelihood(
    draws: Draws, traces: Sequence[Trace], sites: Sites, damp_whole: bool = False
) -> np.ndarray:
    """Of each draw. `noise` is the scale at a trace's median error bar."""
    total, lines = np.zeros(len(draws["a_par_khz"])), max(map(lines_felt, traces))
    for number, trace in enumerate(traces):
        residual = trace.signal - signal(draws, trace, sites, number, damp_whole, lines)
        if "correlation" in draws:
            residual -= draws["correlation"][:, number, None] * (residual @ _predecessors(trace))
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


def lines_at(quantiles: np.ndarray, isotope: np.ndarray, sites: Sites) -> Draws:
    """The splitting, and the width for it, at these quantiles (..., 2) of their prior."""
    shares, log_width = line_statistics(sites.isotopes)
    splitting = np.zeros(isotope.shape)
    for kind, own in enumerate(shares):
        logs = np.interp(quantiles[..., 0], np.append(0, own.cumsum()), LOG_SPLITTING_EDGES)
        splitting = np.where(isotope == kind, np.exp(logs), splitting)
    logistic = stats.logistic(log_width[isotope, 0], log_width[isotope, 1] / stats.logistic.std())
    width = np.exp(logistic.ppf(quantiles[..., 1] * logistic.cdf(np.log(splitting / 2))))
    return {"splitting_hz": splitting, "width_hz": width}


def _frames(rng: np.random.Generator, site: np.ndarray, sites: Sites) -> Draws:
    """A spin off the lattice has an isotropic tensor but for A⊥, which points anywhere."""
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = np.moveaxis(sites.tensor_khz[site], (-2, -1), (0, 1))
    bearing = np.arctan2(yz, xz)
    mean, turned = (xx + yy) / 2 - zz, ((xx - yy) / 2 + 1j * xy) * np.exp(-2j * bearing)
    own = np.degrees(bearing), mean + turned.real, mean - turned.real, turned.imag
    anywhere = 360 / BEARINGS * rng.integers(BEARINGS, size=site.shape), 0, 0, 0
    return {n: np.where(site < 0, *pair) for n, *pair in zip(FRAME, anywhere, own, strict=True)}


def _on_distinct_sites(rng: np.random.Generator, held: np.ndarray, sites: Sites) -> Draws:
    odds = sites.abundance / (1 - sites.abundance)
    site, pending = np.full(held.shape, -1), np.arange(len(held))
    while pending.size:
        drawn = rng.choice(len(sites), held[pending].shape, p=odds / odds.sum())
        site[pending] = np.where(held[pending], drawn, -1)
        ordered = np.sort(site[pending], axis=1)
        pending = pending[((np.diff(ordered) == 0) & (ordered[:, 1:] >= 0)).any(axis=1)]
    return on_sites(site, sites)


def draw_baths(
    rng: np.random.Generator,
    count: int,
    sites: Sites,
    couplings: str,
    capacity: int,
    splittings: bool = True,
    tilted: bool = False,
) -> Draws:
    """Baths from the prior that is uniform in k. The last two arguments apply off the table."""
    held = np.arange(capacity) < rng.integers(capacity + 1, size=(count, 1))
    if couplings == "table":
        return _on_distinct_sites(rng, held, sites)
    odds, limit = sites.abundance / (1 - sites.abundance), coupling_limit_khz(sites)
    site = rng.choice(len(sites), held.shape, p=odds / odds.sum())
    share = min(STRONG_SITES / len(sites), LARGEST_STRONG_SHARE)
    strong = rng.random(held.shape) < share / (1 + share)
    own, site = on_sites(site, sites), np.where(strong | (couplings == "free"), -1, site)
    reals = {}
    for name, low, factor, strong_scale in zip(
        _SLOT[:2], (-limit, 0.0), (1.0, A_PERP_ERROR_FACTOR), STRONG_SCALE_KHZ, strict=True
    ):
        broad = np.where(strong, strong_scale, FREE_SCALE_KHZ)
        scale = np.where(site < 0, broad, factor * sites.error_khz[site])
        cauchy = stats.cauchy(np.where(site < 0, 0.0, own[name]), scale)
        reals[name] = cauchy.ppf(rng.uniform(cauchy.cdf(low), cauchy.cdf(limit)))
    if splittings:
        reals |= lines_at(rng.random((*held.shape, 2)), own["isotope"], sites)
    if tilted:
        reals |= _frames(rng, site, sites)
    return {
        "k": held.sum(axis=1),
        "site": np.where(held, site, -1),
        "isotope": np.where(held, own["isotope"], 0),
        **{name: np.where(held, values, np.nan) for name, values in reals.items()},
    }


def draw_nuisance(
    rng: np.random.Generator, shape: tuple[int, int], priors: Mapping[str, Mapping[str, float]]
) -> Draws:
    """Values (draw, trace) from priors written as `recover` takes them."""
    draws = {}
    for name, prior in priors.items():
        centre, step = prior["centre"], rng.normal(0, prior["spread"], shape)
        least = 2.0 if name == "dof" else 0.0
        draws[name] = centre + step if name in LINEAR else least + (centre - least) * np.exp(step)
    return draws
