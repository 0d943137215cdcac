"""The paper's studies, with the paper preset and the default side by side.

Each study fits the 16 default baths at a few values of one setting, prints a table, and writes
study-NAME.png and study-NAME.json. Every fit is kept as it ends, so an interrupted run resumes, and
a later run with more baths or samplers fits only those. docs/paper-claims.md has the findings.
"""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import hmcjax
from benchmarks import harness
from benchmarks.simulations import QUICK_SETTINGS, benchmark_sites
from benchmarks.studies import figure, scoring
from benchmarks.studies.cases import SAMPLERS, STUDIES, Case
from hmcjax.fitting.batches import fit_batches
from hmcjax.fitting.problem import Problem
from hmcjax.model.settings import Settings
from hmcjax.physics.simulate import paper_baths

BATHS = 16
# Any first few of these span the range of sizes.
BATH_ORDER = (4, 11, 0, 15, 7, 8, 2, 13, 5, 10, 1, 14, 6, 9, 3, 12)


@dataclass
class Fitter:
    """Fits the baths of a case that the store lacks."""

    store: harness.Store
    sites: hmcjax.Sites
    table: str
    baths: int
    effort: float
    quick: bool

    def records(self, case: Case) -> list[dict[str, Any]]:
        keys = {
            number: f"{case.name} effort={self.effort} sites={self.table} bath={number}"
            for number in BATH_ORDER[: self.baths]
        }
        missing = [number for number, key in keys.items() if key not in self.store.results]
        if missing:
            print(f"Fitting {len(missing)} baths: {case.name}", file=sys.stderr, flush=True)
        baths = paper_baths(self.sites, perturb_khz=case.perturb_khz)
        options = case.settings() | {"effort": self.effort}
        settings = Settings.of(**options | (QUICK_SETTINGS if self.quick else {}))
        traces = [case.trace(baths[number], number, self.quick) for number in missing]
        posteriors = fit_batches([Problem((t,), self.sites, settings) for t in traces], missing)
        for number, posterior in zip(missing, posteriors, strict=True):
            record = partial(scoring.record, posterior, baths[number], case.decay_us)
            self.store.get(keys[number], record)
        return [self.store.results[key] for key in keys.values()]


def _print(name: str, results: Sequence[dict[str, Any]]) -> None:
    def row(result: dict[str, Any]) -> list[Any]:
        weak, strong = result["weak_and_strong"].values()
        return [
            SAMPLERS[result["sampler"]],
            result["value"],
            *(band["detection_rate"] for band in result["bands"].values()),
            *(weak["detection_rate"], weak["false_absence_rate"], strong["detection_rate"]),
            f"{weak['k_discrepancy']:.1f}, {strong['k_discrepancy']:.1f}",
            *(result["clear_found"], result["rms_residual"]),
        ]

    print(f"\n{name}: detection rate by band of couplings (kHz), over {results[0]['baths']} baths")
    header = ["sampler", name, *results[0]["bands"], "< 25", "false absence < 25", "≥ 25"]
    harness.print_table([*header, "k error <, ≥ 25", "clear found", "RMS"], map(row, results))
    if "decay_ratio" in results[0]:
        print("\nThe fitted λ over the true one, and the share of 90% intervals that hold it")
        harness.print_table(
            ["sampler", name, "5%", "median", "95%", "held"],
            (
                [SAMPLERS[r["sampler"]], r["value"], *r["decay_ratio"], r["decay_covered"]]
                for r in results
            ),
        )


def _run_study(name: str, fitter: Fitter, arguments: argparse.Namespace) -> None:
    study = STUDIES[name]
    values = study.values[:2] if arguments.quick else study.values
    values = [value for value in values if np.isin(value, arguments.values or values)]
    results = [
        {"sampler": sampler, "value": value}
        | scoring.summary(fitter.records(study.case(sampler, value)))
        for sampler in arguments.samplers or study.samplers
        for value in values
    ]
    if not results:
        print(f"\n{name} has none of those values. Its values are {study.values}.")
        return
    about = {"study": name, "axis": study.axis, "sites": fitter.table, "effort": fitter.effort}
    harness.write_json(
        harness.result_path(arguments, f"study-{name}.json"),
        about | {"environment": harness.environment(), "results": results},
    )
    title = f"{fitter.baths} simulated bath(s) on {len(fitter.sites):,} sites"
    title += ", quick run" if arguments.quick else f", effort {fitter.effort:g}"
    figure.draw(harness.result_path(arguments, f"study-{name}.png"), study.axis, results, title)
    _print(name, results)


def main(argv: Sequence[str] | None = None) -> None:
    parser = harness.parser(__doc__)
    add = parser.add_argument
    add("--only", type=harness.names_from(STUDIES), default=list(STUDIES), help=",".join(STUDIES))
    add("--effort", type=float, default=1.0, metavar="E", help="multiplies every run's length")
    instead = f"instead of each study's own: {','.join(SAMPLERS)}"
    add("--samplers", type=harness.names_from(SAMPLERS), help=instead)
    add("--values", type=float, nargs="+", metavar="X", help="only these of a study's values")
    add("--baths", type=int, choices=range(1, BATHS + 1), metavar="N", help="fewer than the 16")
    arguments = parser.parse_args(argv)
    if not arguments.effort > 0:
        parser.error("--effort must be above zero")

    store = harness.Store(harness.result_path(arguments, "study-fits.json"))
    baths = arguments.baths or (2 if arguments.quick else BATHS)
    fitter = Fitter(
        store, *benchmark_sites(arguments.quick), baths, arguments.effort, arguments.quick
    )
    for name in arguments.only:
        _run_study(name, fitter, arguments)


if __name__ == "__main__":
    main()
