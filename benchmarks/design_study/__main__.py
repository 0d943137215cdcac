"""Does a designed measurement find the spins below 25 kHz, and at what cost in lab time?

Each of the paper's 16 baths is measured at its default setting and fitted. A second measurement
is then chosen in four ways, each for the same lab time, and both are fitted together. A rival
whose points are quicker gets more repetitions, and so less noise. All four are repeated with less
time. An interrupted run resumes. docs/design.md has the details.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import hmcjax
from benchmarks import harness
from benchmarks.design_study import figure
from benchmarks.design_study.cases import DESIGN, FIRST, Case, Study, run_case
from benchmarks.design_study.summary import by_cut, pooled, timing
from benchmarks.simulations import STRONG_KHZ
from hmcjax.physics.simulate import paper_baths

TARGETS = {0.001: 0.9, 0.02: 0.65}
_COLUMNS = {
    "added_hours": "added hours",
    "rate": "detection rate",
    "error": "±",
    "rate_within_1_khz": "within 1 kHz",
    "stuck_fits": "stuck fits",
    "design_leads_by": "design leads by",
    "lead_error": "±",
    "design_saves": "design saves",
}


def _measure(study: Study, numbers: Sequence[int], store: harness.Store) -> dict[str, Any]:
    baths, noises, all_firsts = paper_baths(study.sites), {}, []
    for noise in study.cuts:
        cases = (Case(study, baths[number], number, noise) for number in numbers)
        firsts, arms = zip(*(run_case(case, store) for case in cases), strict=True)
        noises[noise] = {"first": pooled(firsts), "cuts": by_cut(arms)}
        all_firsts += firsts
    about = {"sites": study.sites.name, "baths": len(numbers), "effort": study.effort}
    return about | {"noises": noises} | timing(all_firsts) | {"environment": harness.environment()}


def _show(summary: dict[str, Any]) -> None:
    for noise, found in summary["noises"].items():
        verdict = "meets" if found["cuts"][1][DESIGN]["rate"] >= TARGETS[noise] else "MISSES"
        print(
            f"\nNoise {noise:g}, {found['first']['spins']} spins below {STRONG_KHZ:g} kHz in "
            f"{summary['baths']} bath(s). The design {verdict} its target of {TARGETS[noise]:g}.\n"
        )
        arms = [(FIRST, found["first"])]
        arms += [named for each in found["cuts"].values() for named in each.items()]
        rows = ([name, *map(arm.get, _COLUMNS)] for name, arm in arms)
        harness.print_table(["measurement", *_COLUMNS.values()], rows)
    print(
        f"\nMedian time: {summary['design_seconds']:.2f} s to design, after a fit of "
        f"{summary['fit_seconds']:.2f} s without compilation. The largest ratio is "
        f"{summary['largest_design_to_fit']:.2f}. Fits ran at effort={summary['effort']:g}."
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = harness.parser(__doc__)
    every = [str(number) for number in range(16)]
    add = parser.add_argument
    add("--baths", type=harness.names_from(every), metavar="N,N", help="from 0 to 15 (all)")
    add("--effort", type=float, default=1.0, metavar="E", help="multiplies every run's length")
    add("--plain", action="store_true", help="only the design, fitted with no settings given")
    arguments = parser.parse_args(argv)
    if not arguments.effort > 0:
        parser.error("--effort must be above zero")
    study = Study.quick() if arguments.quick else Study.full(arguments.effort)
    study = study.plainly() if arguments.plain else study
    numbers = [int(n) for n in arguments.baths or (every[:2] if arguments.quick else every)]
    store = harness.Store(harness.result_path(arguments, "design_fits.json"))
    with warnings.catch_warnings():
        # The truth is known here, so stuck fits are counted and the fits' own doubts are not shown.
        warnings.simplefilter("ignore", hmcjax.FitWarning)
        summary = _measure(study, numbers, store)
    path = harness.result_path(arguments, f"design_study{'-plain' * study.plain}.json")
    harness.write_json(path, summary)
    _show(summary)
    if not study.plain:
        figure.draw(summary, path.with_suffix(".png"))


if __name__ == "__main__":
    main()
