"""One bath at one noise: its first trace, and four ways to choose the second."""

import itertools
import math
import sys
import time
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

import hmcjax
from benchmarks import harness
from benchmarks.simulations import FIELD_GAUSS, PULSES, STRONG_KHZ
from hmcjax.analysis.metrics import detection_rates
from hmcjax.physics.coherence import dip_depths
from hmcjax.physics.simulate import PAPER_TAU_US
from hmcjax.physics.trace import Experiment

DECAY_US = 100.0
MAX_TAU_US = 40.0
REPETITIONS = 1_000_000
OVERHEAD_US = 5.0
FIRST, DESIGN = "first trace alone", "design"
GRID, RANDOM, EVEN = "more on the first grid", "random settings", "best even grid"
ARMS = (GRID, RANDOM, EVEN, DESIGN)

Result = dict[str, Any]


@dataclass(frozen=True)
class Study:
    sites: hmcjax.Sites
    first_tau_us: np.ndarray
    points: int
    fields_gauss: tuple[float, ...]
    pulses: tuple[int, ...]
    cuts: dict[float, tuple[int, ...]]  # for each noise, what the lab time is divided by, from 1 up
    effort: float
    fixed: dict[str, Any] = field(default_factory=dict)
    plain: bool = False  # the fits are told nothing: relaxed couplings, and the noise inferred

    @classmethod
    def full(cls, effort: float) -> "Study":
        # At the lower noise the full time finds all that can be found, so the cuts go deeper.
        cuts = {0.001: (1, 100, 1000), 0.02: (1, 4, 16)}
        allowed = 250, (40, 100, 311), (8, 16, 32)
        return cls(harness.table_sites(), PAPER_TAU_US, *allowed, cuts, effort)

    @classmethod
    def quick(cls) -> "Study":
        fixed = dict(offset=0.5, amplitude=0.5, decay_us=DECAY_US, stretch=1, bath_strength=0)
        sites, allowed = hmcjax.diamond(min_khz=12, radius_ang=14), (32, (40, 100), (8,))
        rest = {0.02: (1, 4)}, 0.02, fixed | {"capacity": 12}
        return cls(sites, PAPER_TAU_US[::8], *allowed, *rest)

    def plainly(self) -> "Study":
        """Such fits take ten times as long, so only the design is run, for the full time."""
        return replace(self, cuts=dict.fromkeys(self.cuts, (1,)), plain=True)


def hours(points: Experiment) -> float:
    return float(np.sum(2 * points.pulses * points.tau_us + OVERHEAD_US)) * REPETITIONS / 3.6e9


@dataclass(frozen=True)
class Case:
    """One bath at one noise, which is that of a point with `REPETITIONS` repetitions."""

    study: Study
    bath: hmcjax.Bath
    number: int
    noise: float

    def measure(self, points: Experiment, noise: float, stream: int = 0) -> hmcjax.Trace:
        setting = dict(pulses=points.pulses, field_gauss=points.field_gauss, decay_us=DECAY_US)
        seed = [self.number, stream]
        return hmcjax.simulate(self.bath, points.tau_us, noise=noise, seed=seed, **setting)

    @property
    def first(self) -> hmcjax.Trace:
        return self.measure(Experiment(self.study.first_tau_us, PULSES, FIELD_GAUSS), self.noise)

    @property
    def cuts(self) -> tuple[int, ...]:
        return self.study.cuts[self.noise]

    def fit(
        self, traces: list[hmcjax.Trace], noises: list[float]
    ) -> tuple[hmcjax.Posterior, Result]:
        options = {} if self.study.plain else dict(couplings="table", noise=noises)
        options |= self.study.fixed | {"effort": self.study.effort}
        start = time.perf_counter()
        posterior = hmcjax.recover(traces, self.study.sites, progress=False, **options)
        seconds = time.perf_counter() - start - posterior.statistics.compile_seconds
        truth = 0.0
        for trace, noise in zip(traces, noises, strict=True):
            misfit = (trace.signal - self.measure(trace, 0).signal) / noise
            truth -= np.sum(misfit**2 / 2 + math.log(noise * math.sqrt(math.tau)))
        weak = self.bath.magnitude_khz < STRONG_KHZ
        return posterior, {
            "rates": detection_rates(posterior, self.bath)[weak],
            "rates_within_1_khz": detection_rates(posterior, self.bath, 1.0)[weak],
            "below_truth": truth - posterior.draws["log_likelihood"].mean(axis=1),
            "fit_seconds": seconds,
        }

    def fit_and_design(self) -> Result:
        """The first fit, and a plan for each cut. The uncut plan sets the lab time."""
        study = self.study
        posterior, result = self.fit([self.first], [self.noise])
        limits = dict(points=study.points, fields_gauss=study.fields_gauss, pulses=study.pulses)
        limits |= dict(max_tau_us=MAX_TAU_US, overhead_us=OVERHEAD_US)
        start = time.perf_counter()
        plans = {1: hmcjax.design(posterior, repetitions=REPETITIONS, **limits)}
        result["design_seconds"] = time.perf_counter() - start
        for cut in self.cuts[1:]:
            less = dict(hours=plans[1].hours / cut, repetitions=REPETITIONS // cut)
            noise = self.noise * math.sqrt(cut)
            plans[cut] = hmcjax.design(posterior, noise=noise, **less, **limits)
        columns = {cut: [p.tau_us, p.pulses, p.field_gauss] for cut, p in plans.items()}
        return result | {"plans": columns}

    def arm(self, name: str, plan: Experiment, lab_hours: float) -> Result:
        if name == GRID:
            return self.repeat_first(lab_hours)
        if name == EVEN:
            return self.follow_up(self.best_even_grid(lab_hours), lab_hours)
        return self.follow_up(self.random_points() if name == RANDOM else plan, lab_hours)

    def noise_in(self, points: Experiment, lab_hours: float) -> float:
        return self.noise * math.sqrt(hours(points) / lab_hours)

    def follow_up(self, points: Experiment, lab_hours: float) -> Result:
        noise = self.noise_in(points, lab_hours)
        traces = [self.first, self.measure(points, noise, stream=1)]
        result = self.fit(traces, [self.noise, noise])[1]
        settings = np.unique(np.stack([points.field_gauss, points.pulses], axis=1), axis=0)
        return result | {"hours": lab_hours, "settings": settings}

    def repeat_first(self, lab_hours: float) -> Result:
        """Repeated points carry just what their weighted mean does, so that is what is fitted."""
        first, noise = self.first, self.noise_in(self.first, lab_hours)
        weights = np.array([self.noise, noise]) ** -2
        signals = first.signal, self.measure(first, noise, stream=1).signal
        mean = hmcjax.Trace(
            first.tau_us, np.average(signals, 0, weights), pulses=PULSES, field_gauss=FIELD_GAUSS
        )
        result = self.fit([mean], [float(weights.sum() ** -0.5)])[1]
        return result | {"hours": lab_hours}

    def random_points(self) -> Experiment:
        random, study = np.random.default_rng([self.number, 2]), self.study
        settings = (random.choice(v, study.points) for v in (study.pulses, study.fields_gauss))
        return Experiment(random.uniform(0.1, MAX_TAU_US, study.points), *settings)

    def best_even_grid(self, lab_hours: float) -> Experiment:
        """The setting is chosen with the true bath in hand, which no lab could do."""
        study = self.study
        tau_us = np.arange(1, study.points + 1) * MAX_TAU_US / study.points
        settings = itertools.product(study.pulses, study.fields_gauss)
        grids = [Experiment(tau_us, *setting) for setting in settings]
        return max(grids, key=lambda grid: self.telling(grid, self.noise_in(grid, lab_hours)))

    def telling(self, points: Experiment, noise: float) -> float:
        """About how many weak spins the points would identify, each given all the others."""
        sites, bath = self.study.sites, self.bath
        depths = dip_depths(points, sites.orbit_a_par_khz, sites.orbit_a_perp_khz)
        depths = np.vstack([depths, np.zeros(len(points))])
        odds = np.append(sites.orbit_size * len(bath) / len(sites), 1)
        orbits, total = sites.orbit[bath.site], 0.0
        for spin in np.flatnonzero(bath.magnitude_khz < STRONG_KHZ):
            others = np.prod(1 - depths[np.delete(orbits, spin)], axis=0)
            weight = (0.5 * np.exp(-points.tau_us / DECAY_US) * others / noise) ** 2
            chances = odds * np.exp(-((depths - depths[orbits[spin]]) ** 2 @ weight) / 4)
            total += chances[orbits[spin]] / chances.sum()
        return total


def run_case(case: Case, store: harness.Store) -> tuple[Result, dict[int, dict[str, Result]]]:
    """The result of the first trace, and that of each arm for each cut in lab time."""
    key = f"{case.study.sites.name}, noise {case.noise:g}, bath {case.number}"
    key += f", effort {case.study.effort:g}" + ", plain" * case.study.plain
    first = store.get(f"{key}: {FIRST}, plans for {case.cuts}", case.fit_and_design)
    plans = {int(cut): Experiment(*columns) for cut, columns in first["plans"].items()}
    arms = {
        cut: {
            name: store.get(
                f"{key}: {name} in 1/{cut}", partial(case.arm, name, plan, hours(plans[1]) / cut)
            )
            for name in ([DESIGN] if case.study.plain else ARMS)
        }
        for cut, plan in plans.items()
    }
    print(f"Done: {key}.", file=sys.stderr)
    return first, arms
