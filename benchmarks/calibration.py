"""Simulation-based calibration of the default sampler.

    python -m benchmarks.calibration

Baths and nuisance parameters are drawn from the prior, and traces are simulated from them without
the package's code. If the posterior is right, the truth ranks uniformly among the draws, and
spins given probability p are there p of the time. A control that misstates the noise must fail.

The `relaxed` runs have the whole default model, with splittings, strong spins off the lattice, ¹⁴N
and correlated residuals. They search in warm-up and stop by the default rule.
"""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import signal, stats

from benchmarks import harness, oracle
from hmcjax import Posterior, Sites, Trace
from hmcjax.fitting.batches import fit_batches
from hmcjax.fitting.recover import pose
from hmcjax.physics.factors.nitrogen import Nitrogen14
from hmcjax.physics.splittings import lines_felt
from hmcjax.store.atomic import atomic_write

Record = dict[str, Any]

# A∥, A⊥ and the number of sites: from plain to invisible, and last three of the distant bath.
_ORBITS = np.array(
    [
        *[(-40, 25, 1), (-22, 8, 3), (-12, 14, 3), (-6, 4, 6), (3, 7, 6), (9, 3, 6)],
        *[(17, 20, 3), (28, 6, 3), (45, 35, 1), (-3, 3, 100), (1, 4, 100), (3, 2, 100)],
    ]
)
SITES = Sites.from_couplings(*_ORBITS[:, :2].repeat(_ORBITS[:, 2], axis=0).T, error_khz=0.5)
TAU_US, SEQUENCE = np.linspace(0.3, 20, 64), {"pulses": 8, "field_gauss": 100.0}
CAPACITY = 4
PRIORS = {
    "offset": {"centre": 0.5, "spread": 0.05},
    "amplitude": {"centre": 0.45, "spread": 0.05},
    "decay_us": {"centre": 40.0, "spread": 0.5},
    "stretch": {"centre": 1.4, "spread": 0.3},
    "bath_strength": {"centre": 1.0, "spread": 0.7},
    "noise": {"centre": 0.03, "spread": 0.4},
    "dof": {"centre": 10.0, "spread": 1.0},
}
MISSTATED = PRIORS | {"noise": {"centre": 0.008, "spread": 0.02}}
CORRELATION = {"correlation": {"centre": 0.0, "spread": 0.3}}
EFFORT = {"table": 0.4, "relaxed": 1.0}

RANKED_DRAWS = 19  # few, so that they are nearly independent
EDGES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
FALSE_ALARM = 0.005  # of the ranks, and again of the probabilities
EVENTS = ("site", "orbit", "row")
_FITS_PER_SAVE = 20


def simulate(couplings: str, number: int) -> tuple[oracle.Draws, Trace]:
    rng = np.random.default_rng([number, couplings == "table"])
    truth = oracle.draw_baths(rng, 1, SITES, couplings, CAPACITY)
    blank, priors = Trace(TAU_US, 0 * TAU_US, **SEQUENCE), PRIORS
    if couplings != "table":
        nitrogen = zip(Nitrogen14.names, Nitrogen14.priors(blank), strict=True)
        priors = PRIORS | CORRELATION | {name: prior._asdict() for name, prior in nitrogen}
    truth |= oracle.draw_nuisance(rng, (1, 1), priors)
    clean = oracle.signal(truth, blank, SITES, lines=lines_felt(blank))[0]
    noise = truth["noise"][0] * rng.standard_t(truth["dof"][0], clean.size)
    if "correlation" in truth:
        noise = signal.lfilter([1], [1, -truth["correlation"].item()], noise)
    return truth, Trace(TAU_US, clean + noise, **SEQUENCE)


def quantities(draws: oracle.Draws, trace: Trace) -> dict[str, np.ndarray]:
    """What is ranked. The log-likelihood would expose a sampler that ignored the data."""
    names = (*PRIORS, *CORRELATION, *Nitrogen14.names)
    lines = {f"Σ {name}": draws[name] for name in ("splitting_hz", "width_hz") if name in draws}
    return {
        "k": draws["k"],
        "Σ A∥": np.nansum(draws["a_par_khz"], axis=1).round(3),
        "Σ A⊥": np.nansum(draws["a_perp_khz"], axis=1).round(3),
        "log-likelihood": oracle.log_likelihood(draws, [trace], SITES),
        **{name: draws[name][:, 0] for name in names if name in draws},
        **{name: np.nansum(values, axis=1) for name, values in lines.items()},
    }


def uniform_rank(rng: np.random.Generator, truth: float, draws: np.ndarray) -> float:
    """The truth's rank, with ties broken at random, spread evenly over (0, 1)."""
    below, tied = np.sum(draws < truth), np.sum(draws == truth)
    return float((below + rng.uniform(0, tied + 1)) / (draws.size + 1))


def row_events(posterior: Posterior, truth: oracle.Draws) -> list[tuple[float, bool]]:
    """A row is true if a spin that no likelier row claims is within twice its 95% intervals."""
    spins = np.column_stack([truth["a_par_khz"][0], truth["a_perp_khz"][0]])
    events = []
    for _, row in posterior.spins().iterrows():
        low, middle, high = (
            np.array([row[f"a_par{part}_khz"], row[f"a_perp{part}_khz"]])
            for part in ("_low", "", "_high")
        )
        inside = (spins > 2 * low - middle - 0.1) & (spins < 2 * high - middle + 0.1)
        matches = np.flatnonzero(inside.all(axis=1))
        if matches.size:
            spins[matches[np.hypot(*(spins[matches] - middle).T).argmin()]] = np.nan
        events.append((row["probability"], bool(matches.size)))
    return events


def score(posterior: Posterior, truth: oracle.Draws) -> Record:
    """The ranks of one fit, and its pairs of a stated probability and whether it came true."""
    rng, (trace,) = np.random.default_rng([posterior.seed, 2]), posterior.traces
    drawn = quantities(posterior.flat_draws(RANKED_DRAWS), trace)
    ranks = {
        n: uniform_rank(rng, true[0], drawn[n]) for n, true in quantities(truth, trace).items()
    }
    record: Record = {"ranks": ranks, "row": row_events(posterior, truth)}
    record["stopped"] = posterior.statistics.stopped
    for name, label in (("site", np.arange(len(SITES))), ("orbit", SITES.orbit)):
        stated, true = (
            (np.append(label, -1)[draws["site"], None] == np.unique(label)).any(1).mean(0)
            for draws in (posterior.flat_draws(), truth)
        )
        record[name] = np.column_stack([stated.round(4), true]).tolist()
    return record


def calibrate(
    couplings: str, numbers: Sequence[int], effort: float, priors: dict[str, Any] = PRIORS
) -> list[Record]:
    """Fit the numbered simulations, telling the sampler that the priors are `priors`."""
    truths, traces = zip(*(simulate(couplings, number) for number in numbers), strict=True)
    settings = {"couplings": couplings, "capacity": CAPACITY, "ensembles": 2, **priors}
    settings |= {} if couplings == "table" else CORRELATION
    problems = [pose(trace, SITES, effort=effort, **settings) for trace in traces]
    return list(map(score, fit_batches(problems, numbers), truths))


def rank_p_values(records: Sequence[Record]) -> dict[str, float]:
    """Kolmogorov–Smirnov tests of the ranks, for a shift, and of the folded ranks, for a width."""

    def p_value(name: str) -> float:
        ranks = np.array([record["ranks"][name] for record in records])
        both = (stats.kstest(x, "uniform").pvalue for x in (ranks, np.abs(2 * ranks - 1)))
        return float(min(1, 2 * min(both)))

    return {name: p_value(name) for name in records[0]["ranks"]}


class Band(NamedTuple):
    """The events whose stated probability lies between two of `EDGES`."""

    event: str
    events: int
    stated: float
    true: float
    error: float  # the standard error of their difference


def reliability(records: Sequence[Record]) -> list[Band]:
    bands = []
    for event in EVENTS:
        fit, stated, true = np.transpose(
            [(number, *pair) for number, record in enumerate(records) for pair in record[event]]
        )
        place = np.digitize(stated, EDGES)
        for own in (place == band for band in np.unique(place)):
            # Events of one fit are correlated. The 1 allows for a count that is nearly certain.
            by_fit = np.bincount(fit[own].astype(int), (true - stated)[own], len(records))
            variance = max(len(records) * by_fit.var(), stated[own] @ (1 - stated[own])) + 1
            count = int(own.sum())
            bands.append(
                Band(event, count, stated[own].mean(), true[own].mean(), variance**0.5 / count)
            )
    return bands


def verdict(records: Sequence[Record]) -> dict[str, bool]:
    p_values, bands = rank_p_values(records), reliability(records)
    limit = stats.norm.isf(FALSE_ALARM / (2 * len(bands)))
    return {
        "ranks are uniform": min(p_values.values()) > FALSE_ALARM / len(p_values),
        "probabilities hold": all(abs(b.true - b.stated) < limit * b.error for b in bands),
    }


def plot(runs: dict[str, list[Record]], path: Path) -> None:
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4 * len(runs) + 1.5, 7.5), layout="constrained")
    panels = figure.subplots(2, len(runs), sharey="row", squeeze=False)
    grid, colours = np.linspace(0, 1, 101), colormaps["tab20"].colors
    lines = dict.fromkeys(name for records in runs.values() for name in records[0]["ranks"])
    for (title, records), (above, below) in zip(runs.items(), panels.T, strict=True):
        names, count = records[0]["ranks"], len(records)
        reach = stats.kstwo.isf(FALSE_ALARM / (2 * len(names)), count)
        chance = above.axhspan(-reach, reach, color="0.92")
        for name in names:
            ranks = np.sort([record["ranks"][name] for record in records])
            excess = np.searchsorted(ranks, grid) / count - grid
            (lines[name],) = above.plot(grid, excess, color=colours[list(lines).index(name)])
        above.set(title=f"{title}: {count} fits", xlabel="rank of the truth among the draws")
        below.plot([0, 1], [0, 1], color="0.6", linewidth=1)
        bands = reliability(records)
        for event, marker in zip(EVENTS, "os^", strict=True):
            stated, true, error = np.transpose([band[2:] for band in bands if band.event == event])
            below.errorbar(stated, true, 2 * error, fmt=marker, label=f"{event}, ± 2 errors")
        below.set(xlabel="stated probability", ylim=(-0.05, 1.05))
    panels[0, 0].set_ylabel("cumulative share, less the uniform one")
    panels[1, 0].set_ylabel("share that is true")
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False, "fontsize": "small"}
    panels[0, -1].legend([chance, *lines.values()], ["allowed by chance", *lines], **beside)
    panels[1, -1].legend(**beside)
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=110)


def report(runs: dict[str, list[Record]]) -> Record:
    p_values = {title: rank_p_values(records) for title, records in runs.items()}
    bands = {title: reliability(records) for title, records in runs.items()}
    verdicts = {title: verdict(records) for title, records in runs.items()}
    for heading, table in (("p-value of uniform ranks", p_values), ("verdict", verdicts)):
        names = dict.fromkeys(name for column in table.values() for name in column)
        rows = [[name, *(column.get(name, "") for column in table.values())] for name in names]
        harness.print_table([heading, *runs], rows)
        print()
    rows = [[title, *band] for title in runs for band in bands[title]]
    harness.print_table(["run", *Band._fields], rows)
    named = {title: [band._asdict() for band in own] for title, own in bands.items()}
    stopped = {title: Counter(r["stopped"] for r in records) for title, records in runs.items()}
    print()
    for title, counts in stopped.items():
        print(f"{title}:", ", ".join(f"{count} {how}" for how, count in counts.items()))
    return {
        "stopped": stopped,
        "rank_p_values": p_values,
        "reliability": named,
        "verdicts": verdicts,
    }


def main(argv: Sequence[str] | None = None) -> int:
    options = harness.parser(__doc__)
    options.add_argument("--fits", type=int, default=200, help="for each kind of coupling")
    options.add_argument("--couplings", type=harness.names_from(EFFORT), default=list(EFFORT))
    options.add_argument("--longer", type=float, default=1.0, help="a factor on each run's length")
    arguments = options.parse_args(argv)
    if arguments.fits < 10 or not arguments.longer > 0:
        options.error("--fits must be at least 10, and --longer above zero")
    store = harness.Store(harness.result_path(arguments, "calibration-fits.json"))

    def run(couplings: str, fits: int, priors: dict[str, Any]) -> list[Record]:
        effort, records = arguments.longer * EFFORT[couplings], []
        for first in range(0, fits, _FITS_PER_SAVE):
            numbers = range(first, min(first + _FITS_PER_SAVE, fits))
            key = f"{couplings}, {numbers}, effort {effort:g}, {priors}"
            records += store.get(key, lambda n=numbers: calibrate(couplings, n, effort, priors))
        return records

    fits = 10 if arguments.quick else arguments.fits
    runs = {couplings: run(couplings, fits, PRIORS) for couplings in arguments.couplings}
    runs["misstated noise"] = run(arguments.couplings[0], min(fits, 20), MISSTATED)
    result = report(runs) | {"environment": harness.environment()}
    harness.write_json(harness.result_path(arguments, "calibration.json"), result)
    plot(runs, harness.result_path(arguments, "calibration.png"))
    *fair, control = (all(checks.values()) for checks in result["verdicts"].values())
    return 0 if arguments.quick or (all(fair) and not control) else 1


if __name__ == "__main__":
    raise SystemExit(main())
