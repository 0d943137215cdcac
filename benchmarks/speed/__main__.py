"""How fast hmcjax is, against release 0.1.0, what a lab would write, and other samplers.

    python -m benchmarks.speed [PART ...] [--baseline ENVIRONMENT] [--again]

  default        the default fit of the measured 32-pulse trace and of natural baths
  long           the default fit of the measured 256-pulse trace, on three seeds
  screening      many defects against one fit
  least-squares  greedy multi-start least squares in SciPy, on the same traces
  unchanged      the demo, the `table` fit and the paper preset
  proposal       a proposal of the preset against a numba loop
  answer         the time to the right answer against Eryn
  scaling        ten times the points, ensembles and defects
  accelerator    the operations of the default fits in a GPU's form; it runs only when named
  peaks          examples/peaks.py against Eryn; it runs only when named

Run it on a machine that is doing nothing else, with the extra `benchmarks` installed and
HMCJAX_DATA set. It uses whatever devices JAX sees. Each measurement is kept as it ends, so an
interrupted run resumes. The method of each part is at the top of its file in benchmarks/speed/.
"""

import argparse
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from benchmarks import harness
from benchmarks.commands import Commands
from benchmarks.simulations import benchmark_sites
from benchmarks.speed import (
    answer,
    default_fit,
    lab_fit,
    peaks,
    proposal,
    scaling,
    screening,
    unchanged,
)
from benchmarks.speed.bench import Bench, Figure

PARTS = {
    "default": default_fit.short_figures,
    "long": default_fit.long_figures,
    "screening": screening.figures,
    "least-squares": lab_fit.figures,
    "unchanged": unchanged.figures,
    "proposal": proposal.figures,
    "answer": answer.figures,
    "scaling": scaling.figures,
    "accelerator": default_fit.accelerator_figures,
    "peaks": peaks.figures,
}
USUAL_PARTS = [part for part in PARTS if part not in ("accelerator", "peaks")]


def _row(figure: Figure) -> list[str]:
    value, bound = figure.as_json()["value"], "> " if figure.lower_bound else ""
    measured = "–" if value is None else f"{bound}{harness.cell(float(value))} {figure.unit}"
    return [figure.name, measured, figure.target, figure.verdict, figure.note]


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = harness.parser(__doc__)
    add = parser.add_argument
    add("--again", action="store_true", help="time this checkout anew; keep 0.1.0's and the peers'")
    add(
        "--baseline",
        type=Path,
        metavar="DIR",
        help="a virtual environment that holds hmcjax 0.1.0 (default: install one under --out)",
    )
    add("--baths", type=int, default=Bench.natural_baths, help="to fit (default: %(default)s)")
    add("--defects", type=int, default=Bench.defects, help="to screen (default: %(default)s)")
    add(
        "--cap",
        type=float,
        default=Bench.cap_factor,
        metavar="FACTOR",
        help="stop a peer at this multiple of hmcjax's time to the answer (default: %(default)g)",
    )
    add(
        "--peers",
        type=harness.names_from(answer.PEERS),
        default=Bench.peers,
        help=f"for the time to the answer, from {','.join(answer.PEERS)} (default: eryn)",
    )
    add("--in-process", action="store_true", help="for profiling: the peers then take turns")
    arguments = harness.parse_with_parts(parser, argv, PARTS, USUAL_PARTS)
    if not min(arguments.cap, arguments.baths, arguments.defects) > 0:
        parser.error("--cap, --baths and --defects must be above zero")
    needs = {"proposal": "numba", "peaks": "eryn", "answer": "eryn" * ("eryn" in arguments.peers)}
    for part in arguments.parts:
        if needs.get(part) and find_spec(needs[part]) is None:
            parser.error(f"{part} needs {needs[part]}: pip install '.[benchmarks]'")
    return arguments


def main(argv: Sequence[str] | None = None) -> None:
    arguments = _arguments(argv)
    quick = arguments.quick
    bench = Bench(
        harness.Store(harness.result_path(arguments, "speed-measurements.json")),
        *benchmark_sites(quick),
        quick,
        Commands(harness.result_path(arguments, "commands"), quick, arguments.again),
        baseline_folder=arguments.baseline,
        natural_baths=1 if quick else arguments.baths,
        defects=2 if quick else arguments.defects,
        cap_factor=arguments.cap,
        peers=arguments.peers,
        isolate=not arguments.in_process,
    )
    path = harness.result_path(arguments, "speed.json")
    report, environment = harness.Store(path).results, bench.apart(harness.environment)
    print(f"{environment['processor']}, {environment['cores']} cores; {environment['devices']}")
    if quick:
        print("This is a quick run: its figures mean nothing.")
    for part in arguments.parts:
        print(f"\n## {part}\n", flush=True)
        if arguments.again:
            bench.store.forget(f"{part}:")
        try:
            figures = PARTS[part](bench)
        except harness.MissingData as missing:
            print(f"Skipped: {missing}")
            continue
        harness.print_table(["figure", "measured", "target", "", "note"], map(_row, figures))
        listed = [figure.as_json() for figure in figures]
        report[part] = {"environment": environment, "sites": bench.table, "figures": listed}
        harness.write_json(path, report)


if __name__ == "__main__":
    main()
