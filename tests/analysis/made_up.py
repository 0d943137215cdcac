"""Posteriors built by hand, so that the right summary is known."""

from functools import cache

import numpy as np

from hmcjax.fitting.posterior import Posterior
from hmcjax.mcmc.statistics import RunStatistics
from hmcjax.physics.lattices import diamond
from hmcjax.physics.simulate import Bath, simulate
from hmcjax.physics.sites import Sites

TAU_US = np.linspace(0.1, 8, 120)
TRUE = np.array([[78.0, 29.0], [40.0, 22.0], [-23.0, 44.0]])
NOISE = 0.01
SHAPE = (2, 150)


@cache
def lattice():
    return diamond(radius_ang=12)


@cache
def true_sites():
    """One site for each true spin."""
    return Sites.from_couplings(*TRUE.T, position_ang=np.arange(9).reshape(3, 3))


def trace(noise=NOISE, name="simulated", spins=TRUE, **options):
    options = {"pulses": 16, "field_gauss": 311, "decay_us": 30, **options}
    return simulate(Bath(*np.transpose(spins)), TAU_US, noise=noise, name=name, **options)


def spin(random, centre, spread=(0.02, 0.05), probability=1.0, shape=SHAPE):
    """The couplings of one slot, as (chain, draw, 1, 2)."""
    values = random.normal(centre, spread, (*shape, 1, 2))
    return np.where(random.random((*shape, 1, 1)) < probability, values, np.nan)


def cloud(random, slots, low=(-15, 0), high=(15, 2), probability=0.5, shape=SHAPE):
    values = random.uniform(low, high, (*shape, slots, 2))
    return np.where(random.random((*shape, slots, 1)) < probability, values, np.nan)


def statistics(chains=2, **changes):
    values = dict(
        betas=0.5 ** np.arange(4),
        swaps_tried=np.full(3, 100),
        swaps_accepted=np.array([50, 60, 40]),
        round_trips=np.full(chains, 12),
        move_names=("heat bath", "walk"),
        moves_tried=np.full((2, 4), 100),
        moves_accepted=np.full((2, 4), 30),
        nan_count=0,
        sweeps=2000,
        warmup_sweeps=500,
        thin=10,
        seconds=1.5,
        compile_seconds=2.5,
        stopped="finished",
    )
    return RunStatistics(**{**values, **changes})


def posterior(slots, *, site=-1, isotope=0, traces=None, sites=None, run=None, **settings):
    """The slots are shuffled in every draw, but for the known ones."""
    random, couplings = np.random.default_rng(1), np.concatenate(slots, axis=2)
    traces, known = traces or (trace(),), settings.get("known_count", 0)
    shape, filled = couplings.shape[:2], np.isfinite(couplings[..., 0])
    rank = random.random(filled.shape)
    rank[..., :known] = np.arange(-known, 0)
    in_slots = {
        "a_par_khz": couplings[..., 0].astype(np.float32),
        "a_perp_khz": couplings[..., 1].astype(np.float32),
        "site": np.where(filled, site, -1).astype(np.int32),
        "isotope": np.where(filled, isotope, 0).astype(np.int32),
    }

    def each_trace(value, spread=0.0, shape=shape):
        return value + spread * random.standard_normal((*shape, len(traces)))

    draws = {
        "k": filled.sum(axis=-1),
        "log_likelihood": random.normal(300, 2, shape),
        **{n: np.take_along_axis(v, rank.argsort(axis=-1), -1) for n, v in in_slots.items()},
        "offset": each_trace(0.5, 0.001),
        "amplitude": each_trace(0.5, 0.001),
        "decay_us": each_trace(30, 0.5),
        "stretch": each_trace(1),
        "bath_strength": each_trace(0),
        "noise": each_trace(NOISE, NOISE / 20),
        "dof": each_trace(np.inf),
        "field_shift": each_trace(0),
        "delay_us": each_trace(0),
        "rms_residual": each_trace(NOISE, NOISE / 50),
    }
    falling = np.exp(-np.arange(50) / 8)
    warmup = {
        "log_likelihood": random.normal(300, 2, (shape[0], 50)) - 1000 * falling,
        "rms_residual": each_trace(NOISE, NOISE / 50, (shape[0], 50)) + 0.1 * falling[:, None],
    }
    defaults = {
        "couplings": "free",
        "preset": None,
        "capacity": 64,
        "known_count": 0,
        "wasserstein": 0.0,
        "stated_noise": [None] * len(traces),
        "coupling_limit_khz": 250.0,
    }
    run = statistics(shape[0], **(run or {}))
    return Posterior(draws, traces, sites or lattice(), {**defaults, **settings}, run, warmup, 7)


def relaxed(site=(0, 1, 2), **options):
    return healthy(couplings="relaxed", sites=true_sites(), site=[*site, *[-1] * 8], **options)


def healthy(shape=SHAPE, **options):
    """The three true spins, and a few that are too weak to see."""
    random = np.random.default_rng(0)
    slots = [spin(random, centre, shape=shape) for centre in TRUE]
    return posterior([*slots, cloud(random, 8, shape=shape)], **options)


@cache
def crowded(count):
    """`count` sure spins. Two are strong, and the others huddle together."""
    random = np.random.default_rng(0)
    weak = np.column_stack([0.7 * (np.arange(count - 2) - count / 2), 8 + np.arange(count - 2) % 5])
    spins = np.vstack([weak, [(2900, 400), (-1100, 520)]])
    slots = [spin(random, centre, (0.005, 0.02), shape=(2, 20)) for centre in spins]
    return posterior(slots, traces=(trace(spins=spins),), capacity=96, coupling_limit_khz=3000.0)
