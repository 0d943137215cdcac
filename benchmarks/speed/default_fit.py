"""`hmcjax fit` with no options but the pulses and the field, by 0.1.0 and by this checkout in turn.

Effective draws are those of the log-likelihood over all ensembles. Their rate counts warm-up, and
leaves out compilation. The time on a GPU is no measurement: it is the count of compiled operations
in sequence times the time to launch one, which is a floor that wide operations will exceed.
"""

from functools import partial
from itertools import permutations

import pandas as pd

from benchmarks import scores
from benchmarks.commands import NV401, NV403, Timed
from benchmarks.harness import data_file
from benchmarks.probe import AS_GPU
from benchmarks.speed.bench import Bench, Figure

LAUNCH_US = 5.0  # a usual time to launch a small GPU kernel; not measured here
SEEDS = 3


def beside(name: str, new: float, old: float, unit: str = "", **target: float) -> Figure:
    return Figure(name, new, unit, note=f"0.1.0: {old:,.4g} {unit}".strip(), **target)


def _rate(fit: Timed) -> float:
    return fit.mixing["effective"] / fit.mixing["sampling_seconds"]


def cost_figures(name: str, old: Timed, new: Timed, speed_up: float) -> list[Figure]:
    def parts(fit: Timed) -> str:
        return "compiling {compile_seconds:.3g} s, sampling {sampling_seconds:.3g} s".format(
            **fit.mixing
        )

    note = f"{parts(new)}; 0.1.0: {old.seconds:.3g} s, {parts(old)}"
    return [
        Figure(f"{name}: cold command", new.seconds, "s", note=note),
        Figure(f"{name}: speed-up", old.seconds / new.seconds, "×", speed_up),
        beside(f"{name}: peak memory", new.peak_gb, old.peak_gb, "GB", at_most=4),
    ]


def mixing_figures(name: str, old: Timed, new: Timed, effective: float) -> list[Figure]:
    def row(label: str, key: str, **target: float) -> Figure:
        return beside(f"{name}: {label}", new.mixing[key], old.mixing[key], **target)

    return [
        row("effective draws", "effective", at_least=effective),
        row("effective draws of the worst spin", "worst_spin"),
        row("R-hat", "r_hat", at_most=1.05),
    ]


def operation_figures(name: str, old: Timed, new: Timed) -> list[Figure]:
    def work(fit: Timed) -> str:
        steps = " + ".join(f"{p['steps']:,} steps of {p['per_step']:,}" for p in fit.programs)
        loops = fit.total("open_loops")
        return steps + (f", with {loops} loop(s) of unknown length counted once" if loops else "")

    before, after = old.total("operations"), new.total("operations")
    launches = [1e-6 * LAUNCH_US * count for count in (after, before)]
    return [
        Figure(f"{name}: operations in sequence", after, note=work(new)),
        Figure(f"{name}: those of 0.1.0", before, note=work(old)),
        Figure(f"{name}: their ratio", after / before, "×", at_most=0.1),
        beside(f"{name}: ESTIMATE of a GPU's launches, at {LAUNCH_US:g} µs each", *launches, "s"),
    ]


def same_spins(name: str, old: Timed, new: Timed) -> Figure:
    lost, gained = (scores.unmatched(a.table, b.table) for a, b in ((old, new), (new, old)))
    listed = [rows[["a_par_khz", "a_perp_khz"]].round(1).values.tolist() for rows in (lost, gained)]
    note = f"{len(scores.confident(old.table))} in 0.1.0; lost {listed[0]}, gained {listed[1]}"
    return Figure(
        f"{name}: confident spins that differ", len(lost) + len(gained), at_most=0, note=note
    )


def _short_figures(name: str, old: Timed, new: Timed) -> list[Figure]:
    note = f"{_rate(new):.3g} against {_rate(old):.3g}"
    return [
        *cost_figures(name, old, new, 2),
        *mixing_figures(name, old, new, 200),
        Figure(f"{name}: effective draws a second", _rate(new) / _rate(old), "×", 10, note=note),
        *operation_figures(name, old, new),
    ]


def short_figures(bench: Bench) -> list[Figure]:
    """The measured 32-pulse trace, and natural baths of 480 points."""
    rows = [Figure("nv401G: speed-up", None, "×", 2, note=f"{NV401} is not in HMCJAX_DATA")]
    if data_file(NV401):
        old, new = bench.paired(partial(bench.commands.measured, NV401))
        rows = [*_short_figures("nv401G", old, new), same_spins("nv401G", old, new)]
    for number in range(bench.natural_baths):
        name, case = bench.natural(number)
        old, new = bench.paired(partial(bench.commands.simulated, name, case))
        before, after = (scores.short_sequence(fit.table, case.spins) for fit in (old, new))
        rows += _short_figures(f"bath {number}", old, new)
        rows.append(
            Figure(f"bath {number}: false spins", after.false, note=f"{after}; 0.1.0: {before}")
        )
    return rows


def accelerator_figures(bench: Bench) -> list[Figure]:
    """The operations of the same fits in the form that one GPU would get. A CPU runs that form
    slowly, but stops on the same rule, and so gives the count."""
    name, case = bench.natural(0)
    old = bench.commands.simulated(name, case, release=bench.baseline)
    fits = {"bath 0": (old, bench.commands.simulated(f"{name}-as-gpu", case, AS_GPU))}
    if data_file(NV401):
        old = bench.commands.measured(NV401, release=bench.baseline)
        fits["nv401G"] = old, bench.commands.measured(NV401, AS_GPU)
    parts = operation_figures, partial(mixing_figures, effective=200)
    return [row for name, pair in fits.items() for part in parts for row in part(name, *pair)]


def agreement_figures(tables: list[pd.DataFrame]) -> list[Figure]:
    """Whether the spin tables of several seeds of the 256-pulse trace tell the same story."""
    larmor, differing, doubted = scores.NV403_LARMOR_KHZ, 0, set()
    for (seed, one), (_, other) in permutations(enumerate(tables), 2):
        alone = (
            scores.unmatched(*both, larmor_khz=larmor) for both in ((one, other), (other, one))
        )
        differing = max(differing, sum(int(scores.is_outer(rows, larmor).sum()) for rows in alone))
        rows = scores.unmatched(one, other, 0.5, larmor)[["a_par_khz", "a_perp_khz"]]
        doubted |= {(seed, *couplings) for couplings in rows.round(1).values.tolist()}
    note = f"(seed, A∥, A⊥): {sorted(doubted)}" if doubted else ""
    return [
        Figure("confident outer spins that two seeds differ by", differing, at_most=1),
        Figure(
            "confident in one seed and below 0.5 in another", len(doubted), at_most=0, note=note
        ),
    ]


def long_figures(bench: Bench) -> list[Figure]:
    """The measured 256-pulse trace: three seeds, with one of 0.1.0 after the first."""
    fit = partial(bench.commands.measured, NV403)
    first, old = fit(), fit(release=bench.baseline)
    fits, rows = [first, *(fit(seed=seed) for seed in range(1, 2 if bench.quick else SEEDS))], []
    for seed, new in enumerate(fits):
        name, score = f"seed {seed}", scores.nv403(new.table)
        rows += [*cost_figures(name, old, new, 1), *mixing_figures(name, old, new, 100)]
        note = f"{score}; 0.1.0: {scores.nv403(old.table)}"
        rows.append(Figure(f"{name}: false outer spins", score.false, at_most=1, note=note))
    agreement = agreement_figures([new.table for new in fits])
    return [*rows, *agreement, *operation_figures("seed 0", old, first)]
