"""What must be no slower than in 0.1.0: the demo, the `table` fit and the paper preset.

Each is a cold command by both versions in turn. The fits are of one of the paper's baths.
"""

from functools import partial

from benchmarks.baths import TABLE, Case
from benchmarks.commands import Timed
from benchmarks.harness import data_file
from benchmarks.simulations import FIELD_GAUSS, NOISE, PULSES
from benchmarks.speed.bench import TYPICAL_BATH, Bench, Figure
from benchmarks.speed.default_fit import same_spins

FITS = {"table": ("--couplings", "table", "--noise", NOISE), "preset": ("--preset", "paper")}


def _time_figure(name: str, old: Timed, new: Timed, most: float) -> Figure:
    seconds = [f"{fit.seconds:.3g} s, sampling {fit.total('seconds'):.3g} s" for fit in (new, old)]
    note = "; 0.1.0: ".join(seconds)
    return Figure(f"{name}: time over 0.1.0's", new.seconds / old.seconds, "×", None, most, note)


def figures(bench: Bench) -> list[Figure]:
    demos = bench.paired(lambda release: bench.commands.run(release, "demo", "demo"))
    rows = [_time_figure("demo", *demos, 1.1), same_spins("demo", *demos)]
    trace, bath = bench.trace(), bench.table_baths[TYPICAL_BATH]
    case = Case(bath, trace.tau_us, trace.signal, PULSES, FIELD_GAUSS, NOISE)
    sites = ("--sites", data_file(TABLE)) if bench.table == "dft" else ()
    for name, options in FITS.items():
        fit = partial(bench.commands.simulated, f"{name}-{bench.table}", case, *options, *sites)
        rows.append(_time_figure(name, *bench.paired(fit), 1))
    return rows
