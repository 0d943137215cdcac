"""A defect small enough to solve exactly, and what the tests need to run moves on it."""

import itertools
from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
import pytest
from exactness import Tampered
from scipy.special import softmax

from benchmarks import oracle
from hmcjax import Sites, Trace
from hmcjax.fitting.recover import pose
from hmcjax.mcmc.run import Length, Run
from hmcjax.mcmc.schedule import Block, Schedule
from hmcjax.mcmc.slots import Slots
from hmcjax.mcmc.state import Point
from hmcjax.mcmc.tempering import FixedLadder

BETAS = np.array([1.0, 0.4, 0.0])
CAPACITY = 3
NOISE = 0.25
FIXED = {"offset": 0.5, "amplitude": 0.5, "decay_us": np.inf, "bath_strength": 0.0, "noise": NOISE}


@pytest.fixture(scope="module", autouse=True)
def quick_compilation():
    """Import this where runs are so short that optimising takes longer than it saves."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


def _ring(radius, z, count):
    angles = 2 * np.pi / 3 * np.arange(count)
    return [(radius * np.cos(angle), radius * np.sin(angle), z) for angle in angles]


# Orbits of three and one ¹³C and of two and one ²⁹Si, with unequal numbers of neighbours within
# 5 Å. The last row is weak enough to be the distant bath.
SITES = Sites.from_couplings(
    [14, 14, 14, 4, -9, -9, 12, 2],
    [16, 16, 16, 24, 13, 13, 20, 4.8],
    position_ang=[*_ring(1.5, 0, 3), (0, 0, -4), *_ring(2, 3, 2), (0, 0, 7), (0, 0, 12)],
    isotope=["13C"] * 4 + ["29Si"] * 3 + ["13C"],
    error_khz=4.0,
).with_abundance({"13C": 0.15, "29Si": 0.3})


def measure(site, tau_us, noise=NOISE, bars=None, seed=0, **settings):
    """A noisy trace of spins on the given sites."""
    settings = {"pulses": 4, "field_gauss": 60.0, **settings}
    blank = Trace(tau_us, np.zeros(len(tau_us)), **settings)
    clean = oracle.signal(oracle.on_sites(np.array([site]), SITES), blank, SITES)[0]
    return Trace(tau_us, np.random.default_rng(seed).normal(clean, noise), noise=bars, **settings)


TRACE = measure([3], np.linspace(1, 16, 14))


def problem_of(traces=TRACE, sites=SITES, **settings):
    """Padded with two points only, as the usual padding would be most of the work."""
    problem = pose(traces, sites, **{"capacity": CAPACITY, **settings})
    return replace(problem, points=sum(map(len, problem.traces)) + 2)


SETS = [s for k in range(CAPACITY + 1) for s in itertools.combinations(range(len(SITES)), k)]
OCCUPIED = np.array([np.isin(np.arange(len(SITES)), chosen) for chosen in SETS])
BATHS = oracle.on_sites(np.array([s + (-1,) * (CAPACITY - len(s)) for s in SETS]), SITES)


def set_prior(count_prior="uniform"):
    """The probability of each of `SETS`."""
    weight = np.where(OCCUPIED, SITES.abundance, 1 - SITES.abundance).prod(axis=1)
    if count_prior == "uniform":
        weight /= np.bincount(BATHS["k"], weight)[BATHS["k"]]
    return weight / weight.sum()


def set_log_likelihood(trace=TRACE, noise=NOISE, sites=SITES):
    baths = oracle.on_sites(BATHS["site"], sites) | {"noise": np.full((len(SETS), 1), noise)}
    return oracle.log_likelihood(baths, [trace], sites)


def tempered(prior, log_likelihood, betas=BETAS):
    """Probabilities (rung, state)."""
    return softmax(np.log(prior) + np.outer(betas, log_likelihood), axis=1)


def set_numbers(point):
    """The place in `SETS` of each draw. A site that is held twice gives −1."""
    number = np.full(CAPACITY << len(SITES), -1)
    number[[sum(1 << site for site in chosen) for chosen in SETS]] = np.arange(len(SETS))
    found = number[np.where(point.slots.mask, 1 << point.slots["site"], 0).sum(axis=-1)]
    return np.where(BATHS["k"][found] == point.slots.count, found, -1)


def resample(draws, weights, chains):
    """Exact starts: for each chain and rung, one of `draws` by that rung's `weights`."""
    rng = np.random.default_rng(0)
    rows = np.stack([rng.choice(row.size, chains, p=row) for row in weights], axis=1).ravel()
    return {name: values[rows] for name, values in draws.items()}


def as_point(problem, draws):
    """The sampler's form of `draws`, whose spins must fill the first slots."""
    couplings, count = problem.settings.couplings, draws["k"].astype(np.int32)
    site = draws["isotope"] if couplings == "free" else np.maximum(draws["site"], 0)
    values = {"site": site.astype(np.int32)}
    if couplings != "table":
        values |= {name: np.nan_to_num(draws[name], nan=1) for name in ("a_par_khz", "a_perp_khz")}
    rank = np.broadcast_to(np.arange(site.shape[1], dtype=np.int32), site.shape)
    return Point(Slots(values, rank, count), problem.model.nuisance.coordinates(draws))


def as_draws(problem, point):
    """The inverse of `as_point`, with all leading axes merged."""
    flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[point.slots.count.ndim :]), point)
    nuisance = problem.model.nuisance.physical(flat.params, flat.slots.count.shape)
    return problem.spin_draws(flat) | nuisance


def switched(blocks, only=None, ladder=None, **tampering):
    """`blocks` with all moves off but the type `only`. All such schedules share one compilation."""

    def switch(block):
        on = only is None or isinstance(getattr(block.move, "move", block.move), only)
        move = Tampered(block.move, **(tampering if on else {"coldest": -1.0}))
        return Block(move, block.repeats, block.swaps)

    return Schedule([switch(block) for block in blocks], ladder or FixedLadder(BETAS))


def sample(problem, schedule, length, start=None, step_scale=1.0):
    """Draws (chain, draw, rung) and the statistics of a run. It starts empty unless told."""
    if start is None:
        replicas = length.ensembles * schedule.ladder.initial_betas().size
        start = problem.model.start(np.random.default_rng(0), replicas)
    run = Run([problem.model], schedule, length, [0], starts=[start], keep_hot=True)
    tuning = run.progress.tuning
    run.progress = run.progress._replace(tuning=tuning._replace(scales=step_scale * tuning.scales))
    run.complete(progress=False)
    _, draws, statistics = run.results()[0]
    assert statistics.nan_count == 0
    return draws, statistics


def importance(log_likelihood, features, length: Length):
    """For draws from the prior: their weights at each rung, and the means of their `features`."""
    weights = softmax(np.outer(BETAS, log_likelihood), axis=1)
    # The reference's own error must be small beside that of the run that it judges.
    effective = 1 / (weights**2).sum(axis=1).max()
    assert effective > 5 * length.ensembles * length.draws
    return weights, weights @ features


def assert_cache_is_fresh(problem, draws):
    """Recorded likelihoods come from the running cache, many moves after it was built."""
    first = jax.tree.map(lambda leaf: leaf[:16], draws)
    points, paper = as_draws(problem, first.point), problem.settings.preset == "paper"
    fresh = oracle.log_likelihood(points, problem.traces, SITES, paper)
    np.testing.assert_allclose(first.log_likelihood.ravel(), fresh, rtol=1e-4, atol=2e-3)


def evaluate(problem, points):
    """The log-likelihood and the correction of each point, computed afresh."""

    @eqx.filter_jit
    def both(model, points):
        log_likelihood, cache = jax.vmap(model.evaluate)(points)
        return log_likelihood, jax.vmap(model.correction)(points, cache)

    return both(problem.model, points)
