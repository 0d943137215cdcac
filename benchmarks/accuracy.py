"""How well the default settings recover spins: each figure beside its target.

    python -m benchmarks.accuracy [--only PART,...] [--effort E] [--again] [--quick]

Parts on measured traces need the published files in the folder that HMCJAX_DATA names, and are
skipped without them. Their fits are saved under --out. An interrupted run resumes.
"""

from collections.abc import Sequence

from benchmarks import accuracy_measured as measured
from benchmarks import accuracy_simulated as simulated
from benchmarks import harness
from benchmarks.accuracy_parts import MissingData, Part

PARTS = {
    "default": simulated.paper_default,
    "nv401": measured.nv401,
    "nv403": measured.nv403,
    "nv403-held-out": measured.nv403_held_out,
    "nv403-sparse": measured.nv403_sparse,
    "twin": simulated.twin,
    "nv401-wasserstein": measured.nv401_wasserstein,
    "free": simulated.free,
    "sic": simulated.silicon_carbide,
    "xy4": measured.xy4,
}


def main(argv: Sequence[str] | None = None) -> None:
    options = harness.parser(__doc__)
    options.add_argument(
        "--only",
        type=harness.names_from(PARTS),
        default=list(PARTS),
        metavar="PART,...",
        help=f"out of {', '.join(PARTS)}",
    )
    options.add_argument(
        "--effort", type=float, default=1.0, help="multiplies the length of the ζ sweeps' fits"
    )
    options.add_argument(
        "--again", action="store_true", help="forget the saved results of these parts first"
    )
    arguments = options.parse_args(argv)
    store = harness.Store(harness.result_path(arguments, "accuracy.json"))
    for name in arguments.only if arguments.again else ():
        store.forget(f"{name}/")
    store.forget("environment")
    store.get("environment", harness.environment)
    if arguments.quick:
        print("Quick mode: these figures only show that the script runs.")
    for name in arguments.only:
        print(f"\n## {name}\n\n{' '.join((PARTS[name].__doc__ or '').split())}\n", flush=True)
        try:
            PARTS[name](Part(name, arguments, store))
        except MissingData as file:
            print(f"Skipped: HMCJAX_DATA does not name a folder that holds {file}.")


if __name__ == "__main__":
    main()
