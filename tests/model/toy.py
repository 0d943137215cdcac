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
from hmcjax.mcmc.tempering import FixedLadder
from hmcjax.model.draws import point_of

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


def _turned(tensor, angle):
    cos, sin = np.cos(angle), np.sin(angle)
    rotation = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
    return rotation @ tensor @ rotation.T


# For a tilted field: an orbit of three, and one site of lower symmetry.
_TENSORS = np.array(
    [_turned([[9, 0, 20], [0, -23, 0], [20, 0, 14]], 2 * np.pi / 3 * n) for n in range(3)]
    + [_turned([[15, 6, 12], [6, -6, 0], [12, 0, -9]], 1.0)]
)
TENSOR_SITES = Sites.from_couplings(
    [14, 14, 14, -9], [20, 20, 20, 12], error_khz=4.0, tensor_khz=_TENSORS
)


def measure(site, tau_us, noise=NOISE, bars=None, seed=0, sites=SITES, **settings):
    """A noisy trace of spins on the given sites."""
    settings = {"pulses": 4, "field_gauss": 60.0, **settings}
    blank = Trace(tau_us, np.zeros(len(tau_us)), **settings)
    clean = oracle.signal(oracle.on_sites(np.array([site]), sites), blank, sites)[0]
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
    """The sampler's form of `draws`."""
    return point_of(problem.model, draws)


def as_draws(problem, point, site=None):
    """The inverse of `as_point`, with all leading axes merged. `site` is the recorded one."""
    axes = point.slots.count.ndim
    flat, site = jax.tree.map(lambda x: np.reshape(x, (-1, *x.shape[axes:])), (point, site))
    nuisance = problem.model.nuisance.physical(flat.params, flat.slots.count.shape)
    return problem.spin_draws(flat, site) | nuisance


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
    assert effective > 5 * length.ensembles * length.draws, effective
    return weights, weights @ features


def wasserstein_term(trace, signals, noise):
    """−s·W₂² / 2σ² for each of `signals`, from quantiles. The points must be in order of τ."""
    dips = np.maximum(1 - trace.signal, 0)
    masses = np.maximum(1 - np.stack(np.broadcast_arrays(trace.signal, signals)), 1e-6)
    below = (masses.cumsum(axis=2) / masses.sum(axis=2, keepdims=True))[..., :-1]
    edges = np.pad(np.sort(np.hstack(below)), ((0, 0), (1, 1)), constant_values=(0, 1))
    middles = (edges[:, 1:] + edges[:, :-1]) / 2
    data, model = trace.tau_us[(below[:, :, None] < middles[..., None]).sum(axis=3)]
    distances = np.sum(np.diff(edges) * (data - model) ** 2, axis=1)
    return -np.sum(dips**2) / (np.ptp(trace.tau_us) ** 2 / 12) * distances / (2 * noise**2)


def with_lines(posterior):
    """Gives a splitting and a width to the spins of an invented posterior that lack them."""
    draws = posterior.draws
    for name, value in (("splitting_hz", 400.0), ("width_hz", 50.0)):
        if name in draws:
            draws[name][np.isnan(draws[name]) & np.isfinite(draws["a_par_khz"])] = value
    return posterior


def nitrogen_priors(problem, mixing_khz=300.0):
    """Makes the dips of ¹⁴N deep enough to be felt in a few pulses, and returns its priors."""
    priors = {}
    for line in (1, 2):
        problem.nuisance.centre[f"n14_mixing_{line}_khz"][:] = np.log(mixing_khz)
        problem.nuisance.spread[f"n14_mixing_{line}_khz"][:] = 0.5
        priors[f"n14_shift_{line}_khz"] = {"centre": 0.0, "spread": 10.0}
        priors[f"n14_mixing_{line}_khz"] = {"centre": mixing_khz, "spread": 0.5}
    return priors


def assert_cache_is_fresh(problem, draws):
    """Recorded likelihoods come from the running cache, many moves after it was built."""
    first = jax.tree.map(lambda leaf: leaf[:16], draws)
    points, paper = as_draws(problem, first.point), problem.settings.preset == "paper"
    fresh = oracle.log_likelihood(points, problem.traces, problem.sites, paper)
    np.testing.assert_allclose(first.log_likelihood.ravel(), fresh, rtol=1e-4, atol=2e-3)


def evaluate(problem, points):
    """The log-likelihood and the correction of each point, computed afresh."""

    @eqx.filter_jit
    def both(model, points):
        log_likelihood, cache = jax.vmap(model.evaluate)(points)
        return log_likelihood, jax.vmap(model.correction)(points, cache)

    return both(problem.model, points)
