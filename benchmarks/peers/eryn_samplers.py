"""Eryn on the spin problem and on the peaks example, with vectorised likelihoods.

Both use Eryn's own births and deaths and its adaptive tempering. The spins start from one item. The
peaks start at the true lines, with steps tuned to the posterior, so Eryn needs little warm-up.
"""

import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import matplotlib
import numpy as np
from scipy import stats

from benchmarks.peers.spin_problem import PAPER_CAPACITY, Chains, SpinProblem, products

with matplotlib.rc_context():  # importing Eryn would restyle every later plot
    from eryn.ensemble import EnsembleSampler
    from eryn.moves import DistributionGenerateRJ, GaussianMove, MHMove
    from eryn.prior import ProbDistContainer, uniform_dist
    from eryn.state import State

# Eryn 1.2 still calls isin by the name that NumPy 2.4 dropped.
vars(np).setdefault("in1d", np.isin)

SPIN_WALKERS = 4
PEAK_WALKERS, PEAK_RUNGS, PEAK_HOTTEST = 8, 12, 1e-3
# Steps of about the posterior's width, in (centre, height, log width) and (baseline, log noise).
# The larger multiples are for the hot rungs.
PEAK_STEPS = {"peaks": (0.012, 0.03, 0.06), "shared": (0.008, 0.06)}
PEAK_BASELINE, PEAK_NOISE = 0.2, 0.05
PEAK_STEP_WEIGHTS = {0.5: 0.6, 2.0: 0.25, 10.0: 0.15}


def _draws(
    sampler: EnsembleSampler,
    state: State,
    record: Callable[[State], np.ndarray],
    iterations: int | None,
    seconds: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What `record` takes from the cold walkers, their log-likelihoods, and the time of each."""
    values, log_likelihood, times = [], [], []
    began = time.perf_counter()
    for latest in sampler.sample(state, iterations=iterations, store=False):
        values.append(record(latest))
        log_likelihood.append(latest.log_like[0].copy())
        times.append(time.perf_counter() - began)
        if times[-1] >= seconds:
            break
    return np.stack(values, 1), np.stack(log_likelihood, 1), np.array(times)


def _first_slot(shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(np.arange(shape[-1]) == 0, shape).copy()


def _sites_of(coords: np.ndarray, inds: np.ndarray) -> np.ndarray:
    """A leaf is a number in [0, sites), whose whole part is its site."""
    return np.where(inds, coords[..., 0], -1).astype(int)


class _SetPrior:
    """Uniform in k, and over sets of distinct sites given k."""

    key_order = [0]

    def __init__(self, sites: int, capacity: int) -> None:
        free = sites - np.arange(capacity)
        self.log_density = -np.append(0, np.cumsum(np.log(np.maximum(free, 1))))

    def logpdf(self, coords: Any, inds: Any, **unused: Any) -> np.ndarray:
        site = np.sort(_sites_of(coords["spins"], inds["spins"]), axis=-1)
        shared = ((site[..., 1:] == site[..., :-1]) & (site[..., 1:] >= 0)).any(axis=-1)
        return np.where(shared, -np.inf, self.log_density[inds["spins"].sum(axis=-1)])


class _LatticeWalk(MHMove):
    """The paper's move. Eryn's own would shift every spin at once, by a meaningless site index."""

    def __init__(self, problem: SpinProblem) -> None:
        self.problem = problem
        super().__init__()

    def get_proposal(
        self, branches_coords: Any, random: Any, branches_inds: Any = None, **unused: Any
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        coords, inds = branches_coords["spins"].copy(), branches_inds["spins"]
        rung, walker = np.nonzero(inds.any(axis=-1))
        leaf = rung, walker, (inds * random.rand(*inds.shape)).argmax(axis=-1)[rung, walker], 0
        moved, log_ratio = self.problem.walk(coords[leaf].astype(int), random.rand(rung.size))
        coords[leaf] = moved + coords[leaf] % 1
        factors = np.zeros(inds.shape[:2])
        factors[rung, walker] = log_ratio
        return {"spins": coords}, factors


def sample_spins(
    problem: SpinProblem,
    *,
    seed: int,
    iterations: int | None = None,
    seconds: float = math.inf,
    walkers: int = SPIN_WALKERS,
    capacity: int = PAPER_CAPACITY,
) -> Chains:
    """The likelihood reads a precomputed table, and the ladder starts as the NumPy peer's."""
    np.random.seed(seed)  # Eryn draws from NumPy's global generator
    table, sites, betas = problem.table(), problem.degree.size, problem.halving_ladder()

    def log_likelihood(leaves: np.ndarray, groups: np.ndarray) -> np.ndarray:
        count = np.bincount(groups)
        site = np.zeros((count.size, capacity), int)
        site[np.arange(capacity) < count[:, None]] = leaves[:, 0]
        return problem.log_likelihood(products(table.__getitem__, site, count, table.shape[1]))

    births = {"spins": ProbDistContainer({0: uniform_dist(0.0, float(sites))})}
    limits = {"nleaves_max": {"spins": capacity}, "nleaves_min": {"spins": 0}}
    sampler = EnsembleSampler(
        walkers,
        {"spins": 1},
        log_likelihood,
        {"all_models_together": _SetPrior(sites, capacity)},
        branch_names=["spins"],
        tempering_kwargs={"betas": betas},
        moves=_LatticeWalk(problem),
        rj_moves=[DistributionGenerateRJ(births, **limits)],
        vectorize=True,
        provide_groups=True,
        fill_zero_leaves_val=problem.log_likelihood(np.ones((1, table.shape[1])))[0],
        track_moves=False,
        **limits,
    )
    shape = (betas.size, walkers, capacity)
    start = State({"spins": births["spins"].rvs(size=shape)}, inds={"spins": _first_slot(shape)})

    def cold_sites(state: State) -> np.ndarray:
        return _sites_of(state.branches["spins"].coords[0], state.branches["spins"].inds[0])

    site, fit, times = _draws(sampler, start, cold_sites, iterations, seconds)
    return Chains(site, fit, times, 2 * times.size * betas.size * walkers)


def sample_peaks(
    frequency: np.ndarray,
    spectrum: np.ndarray,
    lines: Sequence[tuple[float, float, float]],
    capacity: int,
    *,
    seed: int,
    seconds: float = math.inf,
    iterations: int | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The model of examples/peaks.py, started at `lines` of (centre, height, width).

    Gives k and the log-likelihood of each draw, and its time.
    """
    np.random.seed(seed)

    def log_likelihood(leaves: list[np.ndarray], groups: list[np.ndarray]) -> np.ndarray:
        (centre, height, log_width), (baseline, log_noise) = (x.T[:, :, None] for x in leaves)
        lines = height / (1 + ((frequency - centre) / np.exp(log_width)) ** 2)
        owner = groups[0] == np.arange(baseline.size)[:, None]
        residual = (baseline + owner @ lines - spectrum) / np.exp(log_noise)
        return -0.5 * np.sum(residual**2, axis=1) - spectrum.size * log_noise[:, 0]

    parts = {
        "peaks": (uniform_dist(0.0, 10.0), uniform_dist(0.1, 2.0), uniform_dist(np.log(0.1), 0.0)),
        "shared": (stats.norm(0, 1), uniform_dist(np.log(0.005), 0.0)),
    }
    priors = {name: ProbDistContainer(dict(enumerate(each))) for name, each in parts.items()}
    most = {"peaks": capacity, "shared": 1}
    moves = [
        (GaussianMove({n: np.diag(np.square(s)) * size**2 for n, s in PEAK_STEPS.items()}), weight)
        for size, weight in PEAK_STEP_WEIGHTS.items()
    ]
    sampler = EnsembleSampler(
        PEAK_WALKERS,
        {name: len(each) for name, each in parts.items()},
        log_likelihood,
        priors,
        branch_names=list(parts),
        nleaves_max=most,
        nleaves_min={"peaks": 0, "shared": 1},
        tempering_kwargs={"betas": np.geomspace(1, PEAK_HOTTEST, PEAK_RUNGS)},
        moves=moves,
        rj_moves=True,
        vectorize=True,
        provide_groups=True,
        track_moves=False,
    )
    shapes = {name: (PEAK_RUNGS, PEAK_WALKERS, slots) for name, slots in most.items()}
    coords = {name: priors[name].rvs(size=shape) for name, shape in shapes.items()}
    coords["peaks"][:, :, : len(lines)] = [
        (at, height, np.log(width)) for at, height, width in lines
    ]
    coords["shared"][:] = PEAK_BASELINE, np.log(PEAK_NOISE)
    filled = {
        name: np.broadcast_to(np.arange(shape[-1]) < len(lines), shape).copy()
        for name, shape in shapes.items()
    }
    start = State(coords, inds=filled)
    return _draws(
        sampler, start, lambda state: state.branches["peaks"].nleaves[0], iterations, seconds
    )


def peaks_on_every_core(
    together: Callable[[list], list], cores: int, example: tuple, seconds: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """k and the log-likelihood, as (cold walker, draw) without the first fifth, and the seconds.

    `together` runs jobs at once, and `example` holds the first arguments of `sample_peaks`.
    """
    jobs = [partial(sample_peaks, *example, seed=n, seconds=seconds) for n in range(cores)]
    k, fit, times = zip(*together(jobs), strict=True)
    kept = math.ceil(0.8 * min(map(len, times)))
    k, fit = (np.concatenate([part[:, -kept:] for part in parts]) for parts in (k, fit))
    return k, fit, max(part[-1] for part in times)
