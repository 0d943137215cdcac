"""A model with slots whose posterior is known at every temperature.

An item has an exclusive `site` and a `size`. The likelihood couples the sites, and is a power of
each size and a Gaussian in the parameter `shift`. So sets of sites can be enumerated, and the rest
integrates in closed form.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from exactness import mean_misfit, state_misfit
from scipy import stats

from hmcjax import mcmc
from hmcjax.mcmc.run import Length, Run
from hmcjax.mcmc.slots import Slots
from hmcjax.mcmc.state import Point

COUNT = np.array([3.0, 2.0, 3.0, 2.0])
CAPACITY = 3
SITE_WEIGHTS = np.array([0.1, 0.35, 0.15, 0.1, 0.3])
STRENGTH = np.array([1.0, -0.8, 0.5, 1.6, 0.2])
LOW, SPAN, POWER = 0.1, np.log(10), 0.8  # sizes lie from LOW to 1
SIZE_BINS = 4
BETAS = (1.0, 0.4, 0.0)


def site_term(total_strength):
    return -0.6 * (total_strength - 1) ** 2


def site_likelihood(slots):
    return site_term(jnp.where(slots.mask, jnp.asarray(STRENGTH)[slots["site"]], 0).sum())


def forward(point, coupled):
    slots, total = point.slots, -0.5 * (point.params["shift"] - 2) ** 2
    if "site" in slots.values:
        total += coupled * site_likelihood(slots)
    if "size" in slots.values:
        total += POWER * jnp.where(slots.mask, jnp.log(2 * slots["size"]), 0).sum()
    return total


def as_given(data, prediction, params):
    return prediction


def size_cdf(height, beta):
    """Of a size's height log(size / LOW) / SPAN, which is a truncated exponential."""
    rate = beta * POWER * SPAN
    return np.expm1(rate * height) / np.expm1(rate) if rate else height


def size_integral(beta):
    rate = beta * POWER * SPAN
    return (2 * LOW) ** (beta * POWER) * np.expm1(rate) / rate if rate else 1.0


def shift_posterior(beta):
    return stats.norm(2 * beta / (1 + beta), (1 + beta) ** -0.5)


class Outcome(NamedTuple):
    misfit: np.ndarray  # (rung,)
    point: Point
    statistics: object


@dataclass(frozen=True)
class Toy:
    values: tuple[str, ...] = ("site", "size")

    def model(self, coupled=1.0):
        priors = {
            "site": mcmc.Categorical(5, SITE_WEIGHTS, exclusive=True),
            "size": mcmc.LogUniform(LOW, 1),
        }
        slots, params = {name: priors[name] for name in self.values}, {"shift": mcmc.Normal(0, 1)}
        return mcmc.Model(
            forward, 0.0, as_given, inputs=coupled, slots=slots, params=params, count=COUNT
        )

    def site_lists(self, k):
        """Every ordered list of k sites, and its prior probability."""
        if "site" not in self.values:
            return [((0,) * k, 1.0)]
        lists = list(itertools.permutations(range(5), k))
        weights = np.array([SITE_WEIGHTS[list(sites)].prod() for sites in lists])
        return list(zip(lists, weights / weights.sum(), strict=True))

    def enumerated(self, beta):
        """Each state's count, its sites, and its mass: prior × likelihood^β, integrated."""
        counts, rows, masses = [], [], []
        for k in range(CAPACITY + 1):
            for sites, prior in self.site_lists(k):
                mass = prior * COUNT[k] / COUNT.sum() * np.exp(-2 * beta / (1 + beta))
                if "site" in self.values:
                    mass *= np.exp(beta * site_term(STRENGTH[list(sites)].sum()))
                if "size" in self.values:
                    mass *= size_integral(beta) ** k
                counts.append(k)
                rows.append(sites + (0,) * (CAPACITY - k))
                masses.append(mass / np.sqrt(1 + beta))
        return np.array(counts, np.int32), np.array(rows, np.int32), np.array(masses)

    def exact_points(self, betas, ensembles):
        """Independent draws from each rung's target, as the starts of a Run."""
        rng, rungs, heights = np.random.default_rng(1), [], np.linspace(0, 1, 2001)
        for beta in betas:
            counts, sites, masses = self.enumerated(beta)
            chosen = rng.choice(len(masses), ensembles, p=masses / masses.sum())
            height = np.interp(rng.random((ensembles, CAPACITY)), size_cdf(heights, beta), heights)
            values = {"site": sites[chosen], "size": LOW * np.exp(SPAN * height)}
            rank = np.tile(np.arange(CAPACITY, dtype=np.int32), (ensembles, 1))
            slots = Slots({name: values[name] for name in self.values}, rank, counts[chosen])
            rungs.append(Point(slots, {"shift": shift_posterior(beta).rvs(ensembles, rng)}))
        return jax.tree.map(lambda *x: np.stack(x, 1).reshape(-1, *x[0].shape[1:]), *rungs)

    def misfit(self, point, betas):
        """By rung: of k, the set of sites, the largest size, and the moments of the shift."""
        slots, tables = point.slots, [self.enumerated(beta) for beta in betas]
        counts, sites, _ = tables[0]
        masses = np.array([table[2] / table[2].sum() for table in tables])
        by_count = np.array([np.bincount(counts, row) for row in masses])
        found = [state_misfit(slots.count, by_count)]
        if "site" in self.values:
            labels = (4**sites * (np.arange(CAPACITY) < counts[:, None])).sum(-1)
            known, which = np.unique(labels, return_inverse=True)
            seen = (4 ** slots["site"] * slots.mask).sum(-1)
            assert np.isin(seen, known).all(), "An exclusive site is shared."
            exact = [np.bincount(which, row) for row in masses]
            found.append(state_misfit(np.searchsorted(known, seen), exact))
        if "size" in self.values:
            edges = np.linspace(0, 1, SIZE_BINS + 1)
            largest = np.where(slots.mask, np.log(slots["size"] / LOW) / SPAN, 0).max(-1)
            labels = slots.count * SIZE_BINS + np.digitize(largest, edges[1:-1])
            exact = [
                [p * np.diff(size_cdf(edges, beta) ** k, prepend=0)[1:] for k, p in enumerate(row)]
                for beta, row in zip(betas, by_count, strict=True)
            ]
            exact = np.array(exact)
            exact[:, 0, 0] = by_count[:, 0]
            found.append(state_misfit(labels, exact.reshape(len(betas), -1)))
        shift = point.params["shift"]
        moments = [[shift_posterior(beta).moment(order) for order in (1, 2)] for beta in betas]
        found.append(mean_misfit(np.stack([shift, shift**2], -1), moments))
        return np.max(found, axis=0)

    def run(self, schedule, length: Length, start=None, target=None):
        target, starts = target or self.model(), None if start is None else [start]
        run = Run([target], schedule, length, [0], starts=starts, keep_hot=True)
        run.complete(progress=False)
        _, draws, statistics = run.results()[0]
        assert draws.log_likelihood.dtype == jnp.zeros(()).dtype
        return Outcome(self.misfit(draws.point, statistics.betas), draws.point, statistics)
