"""`hmcjax inspect`: print a trace as it is read."""

import argparse
import sys
import warnings
from typing import Any

from hmcjax.commands.trace_options import add_trace_options, options_for_each
from hmcjax.errors import FitWarning
from hmcjax.io.traces import read_points
from hmcjax.spins.axis_check import check_axis


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "inspect",
        help="print a trace's points as they are read",
        description="Print the points as CSV: tau_us,signal[,noise]. Notes go to standard error. "
        "With the pulses and the field, also check that the dips fall where 13C puts them.",
    )
    parser.add_argument(
        "trace", metavar="TRACE", help="a text table, .xlsx, .npy, .npz or qudi file"
    )
    add_trace_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        points = read_points(args.trace, **options_for_each(args, 1)[0])
    alerts = [str(warning.message) for warning in caught]
    if not points.lacking and (doubt := check_axis(points.trace())):
        alerts.append(doubt)
    for note in points.notes:
        if not any(alert.endswith(note) for alert in alerts):
            print(f"hmcjax: note: {note}", file=sys.stderr)
    for alert in alerts:
        warnings.warn(alert, FitWarning, stacklevel=1)

    columns = {"tau_us": points.tau_us, "signal": points.signal, "noise": points.noise}
    given = {name: values.tolist() for name, values in columns.items() if values is not None}
    print(",".join(given))
    print("\n".join(",".join(map(repr, row)) for row in zip(*given.values(), strict=True)))
    return 0
