"""A greedy search for the points, over pools that follow the best points found so far."""

from dataclasses import dataclass

import numpy as np

from hmcjax.physics.trace import Experiment
from hmcjax.planning.belief import Belief
from hmcjax.planning.limits import MOST_POINTS, Limits
from hmcjax.planning.separation import PoolGains, Responses, no_separation

_POOL = 500
_MOST_PER_ROUND = 100
_COARSE_CHOICES = 25  # in a round of the coarse plan
_LEAST_SHARE = 0.05  # of the points, for a setting to be worth a sweep of its own
_ASSUMED_POINTS = 16

Choices = tuple[np.ndarray, np.ndarray]  # the setting and the τ of each


@dataclass
class _Budget:
    """The points and the time that are left.

    With both limits, `time_cost_weight` moves towards 1 while time is the tighter one.
    """

    points: float
    time_us: float
    counts_points: bool
    time_cost_weight: float

    @classmethod
    def of(cls, limits: Limits) -> "_Budget":
        counted, timed = limits.points is not None, limits.hours is not None
        return cls(limits.points or MOST_POINTS, limits.sweep_us, counted, float(timed))

    def costs(self, duration_us: np.ndarray) -> np.ndarray:
        if not self.counts_points:
            return duration_us
        weight = self.time_cost_weight
        return 1 - weight + weight * duration_us * self.points / self.time_us

    def spend(self, duration_us: float, count: float) -> None:
        if self.counts_points:
            excess = duration_us * self.points / self.time_us - 1
            self.time_cost_weight = float(np.clip(self.time_cost_weight + 0.1 * excess, 0, 1))
        self.points -= count
        self.time_us -= count * duration_us


class _Search:
    def __init__(self, belief: Belief, limits: Limits, random: np.random.Generator) -> None:
        self.belief, self.limits, self.random = belief, limits, random
        self.allowed = np.arange(limits.settings)
        self.good = _none()

    def pool(self, time_us: float) -> tuple[np.ndarray, Experiment]:
        """Points anywhere, and points at the settings of good ones, half of them close in τ."""
        limits, random = self.limits, self.random
        setting = random.choice(self.allowed, _POOL)
        # Short τ can win, above all when time counts, so some of the pool is even in log τ.
        low, high = limits.min_tau_us, limits.max_tau_us
        even, short = random.uniform(low, high, _POOL), low * (high / low) ** random.random(_POOL)
        tau_us = np.where(
            random.random(_POOL) < (0.1 if limits.hours is None else 0.5), short, even
        )
        if self.good[0].size:
            parent = random.integers(self.good[0].size, size=3 * _POOL // 4)
            setting[: parent.size] = self.good[0][parent]
            near = parent[: parent.size // 2]
            spread = np.exp(random.uniform(np.log(0.002), np.log(0.1), near.size))
            moved = self.good[1][near] * np.exp(spread * random.standard_normal(near.size))
            inside = (low <= moved) & (moved <= high)
            tau_us[: near.size] = np.where(inside, moved, tau_us[: near.size])
            # The field sets where a dip falls, so a good τ is worth trying with other pulses.
            twins, size = setting[: near.size // 4], limits.pulses.size
            other = twins - twins % size + random.integers(size, size=twins.size)
            twins[:] = np.where(np.isin(other, self.allowed), other, twins)
        if not (limits.duration_us(limits.experiment(setting, tau_us)) <= time_us).any():
            setting[-1], tau_us[-1] = self.allowed[np.argmin(self.allowed % limits.pulses.size)], 0
        return setting, limits.experiment(setting, tau_us)

    def seed_pools(self) -> None:
        """A coarse plan, in which one choice stands for several points, to seed the pools."""
        budget, chi_square = _Budget.of(self.limits), no_separation(self.belief)
        for share in (1 / 2, 1):
            self.round(budget, chi_square, share, coarse=True)

    def plan(self) -> Choices:
        budget, chi_square = _Budget.of(self.limits), no_separation(self.belief)
        chosen = self.round(budget, chi_square, 1 / 4)
        for share in (1 / 3, 1 / 2):
            chosen = _joined(chosen, self.round(budget, chi_square, share))
            chosen = self.drop_rare(chosen, budget)
        while (more := self.round(budget, chi_square, 1))[0].size:
            chosen = _joined(chosen, more)
        return chosen

    def round(
        self, budget: _Budget, chi_square: np.ndarray, share: float, coarse: bool = False
    ) -> Choices:
        """Spend `share` of the budget on one fresh pool, and add what it gives to `chi_square`."""
        setting, points = self.pool(budget.time_us)
        duration = self.limits.duration_us(points)
        if budget.points < 1 or duration.min() > budget.time_us:
            return _none()
        pool, counts = Responses.of(self.belief, points), np.zeros(_POOL)
        known = chi_square
        if not known.any():
            # Slopes mislead where nothing is known yet, so the first choices count on a few more.
            assumed = min(_ASSUMED_POINTS, budget.points, budget.time_us / duration.mean())
            known = pool.chi_square(np.full(_POOL, assumed / _POOL))
        gains = PoolGains(self.belief, known, pool)
        most_points, most_us = share * budget.points, share * budget.time_us
        for _ in range(_MOST_PER_ROUND):
            free = (counts == 0) & (duration <= budget.time_us)
            if counts.sum() >= most_points or counts @ duration >= most_us or not free.any():
                break
            best = int(np.where(free, gains.rates() / budget.costs(duration), -1).argmax())
            room = min(most_points, most_us / duration[best])
            counts[best] = max(1, room // _COARSE_CHOICES) if coarse else 1
            gains.take(best, counts[best])
            budget.spend(duration[best], counts[best])
        chi_square += pool.chi_square(counts)
        new = setting[counts > 0], points.tau_us[counts > 0]
        self.good = _joined(self.good, new)
        return new

    def drop_rare(self, chosen: Choices, budget: _Budget) -> Choices:
        """Give up the settings that have few points, and return those points to the budget."""
        used = np.bincount(chosen[0])
        self.allowed = np.flatnonzero(used >= min(_LEAST_SHARE * used.sum(), used.max()))
        kept, still_good = (np.isin(setting, self.allowed) for setting, _ in (chosen, self.good))
        budget.points += np.count_nonzero(~kept)
        budget.time_us += self.limits.duration_us(self.limits.experiment(*chosen))[~kept].sum()
        self.good = self.good[0][still_good], self.good[1][still_good]
        return chosen[0][kept], chosen[1][kept]


def _none() -> Choices:
    return np.zeros(0, int), np.zeros(0)


def _joined(first: Choices, second: Choices) -> Choices:
    return np.append(first[0], second[0]), np.append(first[1], second[1])


def choose_points(belief: Belief, limits: Limits, random: np.random.Generator) -> Experiment:
    """The points, in order of field, pulses and τ."""
    search = _Search(belief, limits, random)
    search.seed_pools()
    setting, tau_us = search.plan()
    order = np.lexsort((tau_us, setting))
    return limits.experiment(setting[order], tau_us[order])
