"""How well the default settings recover spins: each figure beside its target, false beside true.

    python -m benchmarks.accuracy [PART ...] [--baths N] [--again] [--quick]

  nv403           the measured 256-pulse trace, on three seeds
  strong          natural baths with a spin over 300 kHz
  ordinary        natural baths with none over 250 kHz
  coupled         natural baths whose nuclei shift each other's lines
  cases           other levels and strong spins, from tests/cases
  nv401           the measured 32-pulse trace
  echoes          measured Hahn echoes in a tilted field
  nv403-held-out  predictions at the longest τ
  table           the paper's baths, with `table` couplings

These run only when named: free, sic, xy4, nv403-sparse, twin, nv401-wasserstein.

Most parts need the published files in the folder that HMCJAX_DATA names, and are skipped without
them. Fits are saved under --out, where the speed benchmark shares them. An interrupted run resumes.
"""

from collections.abc import Sequence

from benchmarks import harness
from benchmarks.accuracy import measured, natural, simulated
from benchmarks.accuracy.parts import Part, print_figures
from benchmarks.commands import Commands

USUAL_PARTS = {
    "nv403": measured.nv403,
    "strong": natural.strong,
    "ordinary": natural.ordinary,
    "coupled": natural.coupled,
    "cases": natural.cases,
    "nv401": measured.nv401,
    "echoes": measured.echoes,
    "nv403-held-out": measured.nv403_held_out,
    "table": simulated.paper_default,
}
PARTS = USUAL_PARTS | {
    "free": simulated.free,
    "sic": simulated.silicon_carbide,
    "xy4": measured.xy4,
    "nv403-sparse": measured.nv403_sparse,
    "twin": simulated.twin,
    "nv401-wasserstein": measured.nv401_wasserstein,
}


def main(argv: Sequence[str] | None = None) -> None:
    options = harness.parser(__doc__)
    add = options.add_argument
    add(
        "--baths",
        type=int,
        metavar="N",
        help="the baths of strong, ordinary (6 each), coupled (2) and table (16), the defects of "
        "echoes (48), and the seeds of nv403 (3)",
    )
    add("--effort", type=float, default=1.0, help="multiplies the length of the ζ sweeps' fits")
    add("--again", action="store_true", help="forget the saved results of these parts first")
    arguments = harness.parse_with_parts(options, argv, PARTS, list(USUAL_PARTS))
    if arguments.baths is not None and arguments.baths < 1:
        options.error("--baths must be 1 or more")
    store = harness.Store(harness.result_path(arguments, "accuracy-measurements.json"))
    path = harness.result_path(arguments, "accuracy.json")
    report = harness.Store(path).results
    commands = Commands(
        harness.result_path(arguments, "commands"), arguments.quick, arguments.again
    )
    if arguments.quick:
        print("Quick mode: these figures only show that the script runs.")
    for name in arguments.parts:
        print(f"\n## {name}\n\n{' '.join((PARTS[name].__doc__ or '').split())}\n", flush=True)
        if arguments.again:
            store.forget(f"{name}/")
        try:
            rows = PARTS[name](Part(name, arguments, store, commands))
        except harness.MissingData as missing:
            print(f"Skipped: {missing}")
            continue
        if rows:  # the sweeps over ζ print tables of their own
            print_figures(rows)
            report[name] = {"environment": harness.environment(), "figures": rows}
            harness.write_json(path, report)


if __name__ == "__main__":
    main()
