"""Does a designed measurement find the spins below 25 kHz, and at what cost in lab time?

    python -m benchmarks.design_study [--quick] [--out DIR] [--baths 3,7] [--effort 0.2]

Each of the paper's 16 baths is measured at its default setting and fitted. A second measurement
is then chosen in four ways, each for the same lab time, and both are fitted together. A rival
whose points are quicker gets more repetitions, and so less noise. docs/design.md has the details.
"""

import itertools
import math
import sys
import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import hmcjax
from benchmarks import harness
from hmcjax.analysis.metrics import score
from hmcjax.io.atomic import atomic_write
from hmcjax.spins.coherence import dip_depths
from hmcjax.spins.simulate import PAPER_TAU_US, paper_baths
from hmcjax.spins.trace import Experiment

WEAK_KHZ = 25.0
DECAY_US = 100.0
MAX_TAU_US = 40.0
REPETITIONS = 1_000_000
OVERHEAD_US = 5.0
TARGETS = {0.001: 0.9, 0.02: 0.65}
CURVE_NOISE = 0.02
STUCK_LOG_LIKELIHOOD = 25.0  # below the truth's: a posterior's draws lie within about 10
FIRST, DESIGN = "first trace alone", "design"
RIVALS = GRID, RANDOM, EVEN = "more on the first grid", "random settings", "best even grid"


@dataclass(frozen=True)
class Study:
    sites: hmcjax.Sites
    first_tau_us: np.ndarray
    points: int
    fields_gauss: tuple[float, ...]
    pulses: tuple[int, ...]
    noises: tuple[float, ...]
    savings: tuple[int, ...]  # the design is repeated with the lab time divided by these
    first_effort: float
    effort: float
    fixed: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def full(cls, effort: float) -> "Study":
        allowed = 250, (40, 100, 311), (8, 16, 32)
        return cls(harness.table_sites(), PAPER_TAU_US, *allowed, (*TARGETS,), (4, 16), 1.0, effort)

    @classmethod
    def quick(cls) -> "Study":
        fixed = dict(offset=0.5, amplitude=0.5, decay_us=DECAY_US, stretch=1, bath_strength=0)
        sites, allowed = hmcjax.diamond(min_khz=12, radius_ang=14), (32, (40, 100), (8,))
        rest = (CURVE_NOISE,), (4,), 0.02, 0.02, fixed | {"capacity": 12}
        return cls(sites, PAPER_TAU_US[::8], *allowed, *rest)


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
        return self.measure(Experiment(self.study.first_tau_us, 16, 311), self.noise)

    @property
    def effort(self) -> float:
        """Of a joint fit. At the lower noise, a shortened one often stays stuck."""
        return self.study.effort if self.noise == CURVE_NOISE else self.study.first_effort

    def fit(
        self, traces: list[hmcjax.Trace], noises: list[float], effort: float
    ) -> tuple[hmcjax.Posterior, dict[str, Any]]:
        options = dict(couplings="table", noise=noises, effort=effort, **self.study.fixed)
        start = time.perf_counter()
        posterior = hmcjax.recover(traces, self.study.sites, progress=False, **options)
        seconds = time.perf_counter() - start - posterior.statistics.compile_seconds
        truth = 0.0
        for trace, noise in zip(traces, noises, strict=True):
            misfit = (trace.signal - self.measure(trace, 0).signal) / noise
            truth -= np.sum(misfit**2 / 2 + math.log(noise * math.sqrt(math.tau)))
        return posterior, {
            "rates": score(posterior, self.bath).rates[self.bath.magnitude_khz < WEAK_KHZ],
            "below_truth": truth - posterior.draws["log_likelihood"].mean(axis=1),
            "fit_seconds": seconds,
        }

    def fit_and_design(self) -> dict[str, Any]:
        """The first fit, and a plan for each saving of lab time, starting with none."""
        study = self.study
        posterior, result = self.fit([self.first], [self.noise], study.first_effort)
        limits = dict(points=study.points, fields_gauss=study.fields_gauss, pulses=study.pulses)
        limits |= dict(max_tau_us=MAX_TAU_US, overhead_us=OVERHEAD_US)
        start = time.perf_counter()
        plans = {1: hmcjax.design(posterior, repetitions=REPETITIONS, **limits)}
        result["design_seconds"] = time.perf_counter() - start
        for saving in self.savings:
            less = dict(hours=plans[1].hours / saving, repetitions=REPETITIONS // saving)
            plans[saving] = hmcjax.design(
                posterior, noise=self.noise * math.sqrt(saving), **less, **limits
            )
        columns = {s: [p.tau_us, p.pulses, p.field_gauss] for s, p in plans.items()}
        return result | {"plans": columns}

    @property
    def savings(self) -> tuple[int, ...]:
        return self.study.savings if self.noise == CURVE_NOISE else ()

    def noise_in(self, points: Experiment, lab_hours: float) -> float:
        return self.noise * math.sqrt(hours(points) / lab_hours)

    def follow_up(self, points: Experiment, lab_hours: float) -> dict[str, Any]:
        noise = self.noise_in(points, lab_hours)
        traces = [self.first, self.measure(points, noise, stream=1)]
        result = self.fit(traces, [self.noise, noise], self.effort)[1]
        settings = np.unique(np.stack([points.field_gauss, points.pulses], axis=1), axis=0)
        return result | {"hours": lab_hours, "settings": settings}

    def repeat_first(self, lab_hours: float) -> dict[str, Any]:
        """Repeated points carry just what their weighted mean does, so that is what is fitted."""
        first, noise = self.first, self.noise_in(self.first, lab_hours)
        weights = np.array([self.noise, noise]) ** -2
        signals = first.signal, self.measure(first, noise, stream=1).signal
        mean = hmcjax.Trace(
            first.tau_us, np.average(signals, 0, weights), pulses=16, field_gauss=311
        )
        # With half the points of a shortened joint fit, it gets twice the sweeps.
        effort = max(self.effort, 2 * self.study.effort)
        result = self.fit([mean], [float(weights.sum() ** -0.5)], effort)[1]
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
        for spin in np.flatnonzero(bath.magnitude_khz < WEAK_KHZ):
            others = np.prod(1 - depths[np.delete(orbits, spin)], axis=0)
            weight = (0.5 * np.exp(-points.tau_us / DECAY_US) * others / noise) ** 2
            chances = odds * np.exp(-((depths - depths[orbits[spin]]) ** 2 @ weight) / 4)
            total += chances[orbits[spin]] / chances.sum()
        return total


def run_case(case: Case, store: harness.Store) -> dict[str, Any]:
    """The result of each arm."""
    key = f"{case.study.sites.name}, noise {case.noise:g}, bath {case.number}"
    first = store.get(f"{key}: {FIRST}", case.fit_and_design)
    plans = {int(saving): Experiment(*columns) for saving, columns in first["plans"].items()}
    lab_hours = hours(plans[1])
    arms = {
        GRID: lambda: case.repeat_first(lab_hours),
        RANDOM: lambda: case.follow_up(case.random_points(), lab_hours),
        EVEN: lambda: case.follow_up(case.best_even_grid(lab_hours), lab_hours),
    }
    for saving, plan in plans.items():
        arms[design_arm(saving)] = lambda p=plan, s=saving: case.follow_up(p, lab_hours / s)
    results = {
        name: store.get(f"{key}: {name}, effort {case.effort:g}", compute)
        for name, compute in arms.items()
    }
    print(f"Done: {key}.", file=sys.stderr)
    return {FIRST: first, **results}


def design_arm(saving: int) -> str:
    return DESIGN if saving == 1 else f"{DESIGN} in 1/{saving} of the time"


def pooled(results: list[dict[str, Any]]) -> dict[str, Any]:
    """One arm over all baths. Each spin counts the same, and the error is that between baths."""
    found = np.array([np.sum(result["rates"]) for result in results])
    spins = np.array([len(result["rates"]) for result in results])
    rate, baths = found.sum() / spins.sum(), len(results)
    scatter = np.sum((found - rate * spins) ** 2) * baths / max(baths - 1, 1)
    return {
        "rate": rate,
        "error": math.sqrt(scatter) / spins.sum() if baths > 1 else None,
        "spins": int(spins.sum()),
        "added_hours": float(np.mean([result.get("hours", 0) for result in results])),
        "stuck_fits": sum(max(r["below_truth"]) > STUCK_LOG_LIKELIHOOD for r in results),
    }


def time_saved(savings: list[int], design_rates: list[float], rate: float) -> str:
    """The factor by which the design's lab time can shrink before its rate falls to `rate`."""
    if design_rates[0] < rate:
        return "none"
    for at in range(1, len(savings)):
        if design_rates[at] < rate:
            part = (design_rates[at - 1] - rate) / (design_rates[at - 1] - design_rates[at])
            return f"{savings[at - 1] * (savings[at] / savings[at - 1]) ** part:.1f}×"
    return f"over {savings[-1]}×"


def summarise(study: Study, results: dict[float, list[dict[str, Any]]]) -> dict[str, Any]:
    arms = {
        noise: {name: pooled([case[name] for case in cases]) for name in cases[0]}
        for noise, cases in results.items()
    }
    savings, curve = [1, *study.savings], arms[CURVE_NOISE]
    rates = [curve[design_arm(saving)]["rate"] for saving in savings]
    firsts = [case[FIRST] for cases in results.values() for case in cases]
    seconds = np.array([[first["design_seconds"], first["fit_seconds"]] for first in firsts])
    return {
        "sites": study.sites.name,
        "baths": len(results[CURVE_NOISE]),
        "effort": study.effort,
        "arms": arms,
        "time_saved": {name: time_saved(savings, rates, curve[name]["rate"]) for name in RIVALS},
        "design_seconds": np.median(seconds[:, 0]),
        "fit_seconds": np.median(seconds[:, 1]),
        "largest_design_to_fit": np.max(seconds[:, 0] / seconds[:, 1]),
        "environment": harness.environment(),
    }


def show(summary: dict[str, Any]) -> None:
    for noise, arms in summary["arms"].items():
        verdict = "meets" if arms[DESIGN]["rate"] >= TARGETS[noise] else "MISSES"
        print(
            f"\nNoise {noise:g}, {arms[DESIGN]['spins']} spins below {WEAK_KHZ:g} kHz in "
            f"{summary['baths']} bath(s). The design {verdict} its target of {TARGETS[noise]:g}.\n"
        )
        saved = summary["time_saved"] if noise == CURVE_NOISE else {}
        columns = "added_hours", "rate", "error", "stuck_fits"
        harness.print_table(
            ["measurement", "added hours", "detection rate", "±", "stuck fits", "design saves"],
            [[name, *(arm[c] for c in columns), saved.get(name)] for name, arm in arms.items()],
        )
    print(
        f"\nMedian time: {summary['design_seconds']:.2f} s to design, after a fit of "
        f"{summary['fit_seconds']:.2f} s without compilation. The largest ratio is "
        f"{summary['largest_design_to_fit']:.2f}. Joint fits at noise {CURVE_NOISE:g} ran at "
        f"effort={summary['effort']:g}."
    )


def draw(summary: dict[str, Any], path: Path) -> None:
    from matplotlib.figure import Figure

    colours = dict(zip((FIRST, *RIVALS), ("0.7", "#E69F00", "#009E73", "#CC79A7"), strict=True))
    colours[DESIGN] = "#0072B2"
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    bars, curve = figure.subplots(1, 2, sharey=True)
    for place, (name, colour) in enumerate(colours.items()):
        arms = [each[name] for each in summary["arms"].values()]
        rates, errors = [arm["rate"] for arm in arms], [arm["error"] or 0 for arm in arms]
        across = np.arange(len(arms)) + 0.17 * (place - 2)
        bars.bar(across, rates, 0.16, yerr=errors, color=colour, label=name)
    bars.set_xticks(range(len(summary["arms"])), [f"noise {n:g}" for n in summary["arms"]])
    bars.set(ylabel=f"detection rate below {WEAK_KHZ:g} kHz", ylim=(0, 1.03))
    bars.set_title("The same added lab time")

    arms = summary["arms"][CURVE_NOISE]
    for name in (*RIVALS, DESIGN):
        own = [arm for label, arm in arms.items() if label.startswith(name)]
        added, rates, errors = ([a[c] or 0 for a in own] for c in ("added_hours", "rate", "error"))
        curve.errorbar(added, rates, errors, marker="o", color=colours[name])
        if name != DESIGN:
            curve.axhline(rates[0], color=colours[name], linestyle=":", linewidth=1)
    curve.set(xscale="log", xlabel=f"added hours, at {REPETITIONS:,} repetitions for this noise")
    curve.set_title(f"The design with less time, at noise {CURVE_NOISE:g}")
    figure.legend(loc="outside lower center", ncols=len(colours), frameon=False)
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=130)


def main(argv: list[str] | None = None) -> None:
    parser = harness.parser(__doc__)
    every = [str(number) for number in range(16)]
    parser.add_argument("--baths", type=harness.names_from(every), help="from 0 to 15 (all)")
    parser.add_argument(
        "--effort", type=float, default=0.2, help="of joint fits at noise 0.02 (0.2)"
    )
    arguments = parser.parse_args(argv)
    study = Study.quick() if arguments.quick else Study.full(arguments.effort)
    numbers = [int(n) for n in arguments.baths or (every[:2] if arguments.quick else every)]
    baths = paper_baths(study.sites)
    store = harness.Store(harness.result_path(arguments, "design_fits.json"))
    with warnings.catch_warnings():
        # The truth is known here, so stuck fits are counted and the fits' own doubts are not shown.
        warnings.simplefilter("ignore", hmcjax.FitWarning)
        results = {
            noise: [run_case(Case(study, baths[n], n, noise), store) for n in numbers]
            for noise in study.noises
        }
    summary = summarise(study, results)
    harness.write_json(harness.result_path(arguments, "design_study.json"), summary)
    show(summary)
    draw(summary, harness.result_path(arguments, "design_study.png"))


if __name__ == "__main__":
    main()
