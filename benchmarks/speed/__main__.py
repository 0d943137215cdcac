"""How fast hmcjax is, beside its targets, its peers and two floors.

Run it on a machine that is doing nothing else. It needs the extra `benchmarks`, and uses whatever
devices JAX sees. Each measurement is kept as it ends, so an interrupted run resumes. The method of
each part is at the top of its file in benchmarks/speed/.
"""

from collections.abc import Sequence
from importlib.util import find_spec

from benchmarks import harness
from benchmarks.simulations import benchmark_sites
from benchmarks.speed import answer, commands, floors, paper, peaks, scaling
from benchmarks.speed.bench import Bench, Figure

PARTS = {
    "paper": paper.figures,
    "proposal": floors.proposal_figures,
    "heat-bath": floors.heat_bath_figures,
    "answer": answer.figures,
    "peaks": peaks.figures,
    "scaling": scaling.figures,
    "screening": commands.screening_figures,
    "fit": commands.fit_figures,
}


def _row(part: str, figure: Figure) -> list[str]:
    value, bound = figure.as_json()["value"], "> " if figure.lower_bound else ""
    measured = "–" if value is None else f"{bound}{harness.cell(float(value))} {figure.unit}"
    return [part, figure.name, measured, figure.target, figure.verdict, figure.note]


def main(argv: Sequence[str] | None = None) -> None:
    parser = harness.parser(__doc__)
    add = parser.add_argument
    add("--only", type=harness.names_from(PARTS), default=list(PARTS), help=",".join(PARTS))
    add("--again", action="store_true", help="time hmcjax anew, and keep the peers' results")
    add(
        "--numpy-fraction",
        type=float,
        default=Bench.numpy_fraction,
        metavar="F",
        help="time this much of NumPy's closed-form run of the paper, and scale it up",
    )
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
        help=f"for the time to the answer, from {','.join(answer.PEERS)} (default: numpy,eryn)",
    )
    add("--defects", type=int, default=Bench.defects, help="to screen (default: %(default)s)")
    add("--in-process", action="store_true", help="for profiling: the peers then take turns")
    arguments = parser.parse_args(argv)
    if not (0 < arguments.numpy_fraction <= 1 and arguments.cap > 0 and arguments.defects > 0):
        parser.error("--numpy-fraction must be in (0, 1], and --cap and --defects above zero")
    needs = {"proposal": "numba", "peaks": "eryn", "answer": "eryn" * ("eryn" in arguments.peers)}
    for part in arguments.only:
        if needs.get(part) and find_spec(needs[part]) is None:
            parser.error(f"{part} needs {needs[part]}: pip install '.[benchmarks]'")

    store = harness.Store(harness.result_path(arguments, "speed-measurements.json"))
    sites, table = benchmark_sites(arguments.quick)
    bench = Bench(
        store,
        sites,
        table,
        arguments.quick,
        arguments.numpy_fraction,
        arguments.cap,
        arguments.peers,
        arguments.defects,
        isolate=not arguments.in_process,
    )
    path = harness.result_path(arguments, "speed.json")
    report = harness.Store(path).results
    if arguments.again:
        for part in arguments.only:
            store.forget(f"{part}:")
    environment, rows = bench.apart(harness.environment), []
    for part in arguments.only:
        figures = PARTS[part](bench)
        rows += [_row(part, figure) for figure in figures]
        listed = [figure.as_json() for figure in figures]
        report[part] = {"environment": environment, "sites": table, "figures": listed}
        harness.write_json(path, report)

    print(f"{environment['processor']}, {environment['cores']} cores; {environment['devices']}")
    harness.print_table(["part", "figure", "measured", "target", "", "note"], rows)
    if arguments.quick:
        print("This was a quick run: its figures mean nothing.")


if __name__ == "__main__":
    main()
