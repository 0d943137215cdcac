"""The paper's sampler in NumPy, vectorised over temperatures, ensembles and points.

It has the corrections that the paper preset has: a stated prior (uniform in k, and over sets of
sites given k), the lattice walk's Hastings term, and replicas that live for the whole run. A
proposal that the prior refuses costs no evaluation, and a step in the decay reuses ∏ M.
"""

import itertools
import math
import time

import numpy as np

from benchmarks.peers.spin_problem import PAPER_CAPACITY, Chains, SpinProblem, products

DECAY_STEPS, JUMP_STEPS, WALK_STEPS = 25, 50, 100
DECAY_RADIUS_MS = 0.01
STEPS_PER_DRAW = 25


class _Replicas:
    """Every rung of every ensemble, on one axis. Spins fill the first `count` slots."""

    def __init__(
        self,
        problem: SpinProblem,
        ensembles: int,
        capacity: int,
        tabulated: bool,
        decay: bool,
        seed: int,
    ) -> None:
        self.problem, self.random = problem, np.random.default_rng(seed)
        self.rows = problem.table().__getitem__ if tabulated else problem.closed_form
        ladder = problem.halving_ladder()
        self.all = np.arange(ensembles * ladder.size)
        self.at_rung = self.all.reshape(ensembles, -1).copy()
        self.beta = np.tile(ladder, ensembles)
        self.site = np.full((self.all.size, capacity), -1)
        self.count = np.zeros(self.all.size, int)
        self.decay_ms = self.random.uniform(1e-3, 1, self.all.size) if decay else None
        self.product = np.ones((self.all.size, problem.signal.size))
        self.log_likelihood = problem.log_likelihood(self.product, self.decay_ms)

    def _uniform(self) -> np.ndarray:
        return self.random.random(self.all.size)

    def _accepted(self, who: np.ndarray, proposed: np.ndarray, log_ratio: np.ndarray) -> np.ndarray:
        gain = self.beta[who] * (proposed - self.log_likelihood[who]) + log_ratio
        accepted = gain > -self.random.standard_exponential(who.size)
        self.log_likelihood[who[accepted]] = proposed[accepted]
        return accepted

    def _try(
        self, site: np.ndarray, count: np.ndarray, log_ratio: np.ndarray, possible: np.ndarray
    ) -> None:
        who = np.flatnonzero(possible)
        product = products(self.rows, site[who], count[who], self.problem.signal.size)
        decay_ms = None if self.decay_ms is None else self.decay_ms[who]
        accepted = self._accepted(
            who, self.problem.log_likelihood(product, decay_ms), log_ratio[who]
        )
        who = who[accepted]
        self.site[who], self.count[who], self.product[who] = (
            site[who],
            count[who],
            product[accepted],
        )

    def _is_free(self, candidate: np.ndarray) -> np.ndarray:
        return (self.site != candidate[:, None]).all(axis=1)

    def step_decay(self) -> None:
        moved = np.abs(self.decay_ms + DECAY_RADIUS_MS * (2 * self._uniform() - 1))
        moved = np.minimum(moved, 2 - moved)
        proposed = self.problem.log_likelihood(self.product, moved)
        accepted = self._accepted(self.all, proposed, np.zeros(self.all.size))
        self.decay_ms = np.where(accepted, moved, self.decay_ms)

    def step_jump(self) -> None:
        """Prior and proposal leave the factor n / (n − k) for a birth from k spins on n sites."""
        sites, capacity = self.problem.degree.size, self.site.shape[1]
        birth, newborn = self._uniform() < 0.5, self.random.integers(sites, size=self.all.size)
        smaller = self.count - ~birth
        possible = (smaller >= 0) & (smaller < capacity) & (~birth | self._is_free(newborn))
        last = np.clip(smaller, 0, capacity - 1)
        chosen = np.where(birth, last, (self._uniform() * self.count).astype(int))
        site = self.site.copy()
        site[self.all, chosen] = site[self.all, last]
        site[self.all, last] = np.where(birth, newborn, -1)
        log_birth_ratio = np.log(sites / np.maximum(sites - smaller, 1))
        log_ratio = np.where(birth, log_birth_ratio, -log_birth_ratio)
        self._try(site, smaller + birth, log_ratio, possible)

    def step_walk(self) -> None:
        """One spin moves to a nearby site, and then one pair of rungs may swap."""
        chosen = (self._uniform() * self.count).astype(int)
        moved, log_ratio = self.problem.walk(self.site[self.all, chosen], self._uniform())
        site = self.site.copy()
        site[self.all, chosen] = moved
        self._try(site, self.count, log_ratio, (self.count > 0) & self._is_free(moved))
        self._swap()

    def _swap(self) -> None:
        ensembles, rungs = self.at_rung.shape
        each, first = np.arange(ensembles), self.random.integers(rungs, size=ensembles)
        second = (first + self.random.integers(1, rungs, size=ensembles)) % rungs
        a, b = self.at_rung[each, first], self.at_rung[each, second]
        gain = (self.beta[a] - self.beta[b]) * (self.log_likelihood[b] - self.log_likelihood[a])
        swaps = gain > -self.random.standard_exponential(ensembles)
        each, first, second, a, b = (values[swaps] for values in (each, first, second, a, b))
        self.at_rung[each, first], self.at_rung[each, second] = b, a
        self.beta[a], self.beta[b] = self.beta[b], self.beta[a]


def sample(
    problem: SpinProblem,
    *,
    seed: int,
    ensembles: int = 1,
    cycles: int | None = None,
    seconds: float = math.inf,
    tabulated: bool = False,
    decay: bool = False,
    capacity: int = PAPER_CAPACITY,
) -> Chains:
    """Run from empty baths for so many `cycles` or `seconds`. Building the table is not timed.

    Unless `tabulated`, each proposal evaluates the closed form of all its spins, in float64.
    """
    replicas = _Replicas(problem, ensembles, capacity, tabulated, decay, seed)
    cycle = [replicas.step_decay] * (DECAY_STEPS if decay else 0)
    cycle += [replicas.step_jump] * JUMP_STEPS + [replicas.step_walk] * WALK_STEPS
    steps = itertools.islice(
        itertools.cycle(cycle), None if cycles is None else cycles * len(cycle)
    )
    site, log_likelihood, times = [], [], []
    began = time.perf_counter()
    for done, step in enumerate(steps, 1):
        step()
        if done % STEPS_PER_DRAW == 0:
            site.append(replicas.site[replicas.at_rung[:, 0]])
            log_likelihood.append(replicas.log_likelihood[replicas.at_rung[:, 0]])
            times.append(time.perf_counter() - began)
            if times[-1] >= seconds:
                break
    proposals = len(times) * STEPS_PER_DRAW * replicas.all.size
    return Chains(np.stack(site, 1), np.stack(log_likelihood, 1), np.array(times), proposals)
