"""Time and peak memory of the default model at ten times the points, ensembles and defects.

Each case is a cold command on natural baths. The number of draws is given, so that no run stops
early. The time is that inside the compiled programs, as start-up would flatter every ratio. Peak
memory is the host's, and includes Python and the compiler.
"""

from benchmarks.commands import Timed
from benchmarks.speed.bench import Bench, Figure

GROWTH = 10
POINTS, ENSEMBLES = 480, 2
LENGTH = ("--effort", 0.3, "--draws", 500)


def _describe(timed: Timed) -> str:
    steps = " + ".join(f"{program['steps']:,}" for program in timed.programs)
    return f"{timed.total('seconds'):.3g} s for {steps} steps; whole command {timed.seconds:.3g} s"


def figures(bench: Bench) -> list[Figure]:
    commands, (name, case) = bench.commands, bench.natural(0)
    usual, wide = ((*LENGTH, "--ensembles", count) for count in (ENSEMBLES, GROWTH * ENSEMBLES))
    longer = bench.natural(0, points=GROWTH * POINTS)[1]
    many = [bench.natural(number)[1] for number in range(GROWTH)]
    base = commands.simulated(f"scaling-{name}", case, *usual)
    larger = {
        "points": commands.simulated(f"scaling-points-{name}", longer, *usual),
        "ensembles": commands.simulated(f"scaling-ensembles-{name}", case, *wide),
        "defects": commands.screening(f"scaling-defects-{name}", many, *usual),
    }
    rows = [Figure("the base case", base.total("seconds"), "s", note=_describe(base))]
    for what, timed in larger.items():
        label, ratio = f"{GROWTH}× the {what}", timed.total("seconds") / base.total("seconds")
        rows += [
            Figure(f"{label}: time", ratio, "×", at_most=GROWTH, note=_describe(timed)),
            Figure(f"{label}: peak memory", timed.peak_gb, "GB", at_most=4),
        ]
    return rows
