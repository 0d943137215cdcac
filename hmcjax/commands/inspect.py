"""`hmcjax inspect`: print a trace as it is read."""

import argparse
import sys
import warnings
from typing import Any

from hmcjax.commands.trace_options import TRACE_HELP, add_trace_options, read_each
from hmcjax.errors import FitWarning
from hmcjax.physics.axis_check import check_axis
from hmcjax.physics.coherence import GAMMA_13C_KHZ_PER_GAUSS
from hmcjax.physics.trace import Trace
from hmcjax.readers.traces import read_points


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "inspect",
        help="print a trace's points as they are read",
        description="Print the points as CSV: tau_us,signal[,noise]. Notes go to standard error. "
        "With the pulses and the field, also check that the dips fall where 13C puts them.",
    )
    parser.add_argument("trace", metavar="TRACE", help=TRACE_HELP)
    add_trace_options(parser)
    parser.set_defaults(run=run)


def _expected_dips(trace: Trace) -> str:
    field, pulses = trace.field_gauss[0], trace.pulses[0]
    period_us = 1e3 / (GAMMA_13C_KHZ_PER_GAUSS * field * (1 if pulses == 1 else 2))
    return (
        f"At {field:g} G, 13C dips repeat about every {period_us:.3g} µs of τ. Compare that with "
        "the trace, as a wrong axis is not always caught."
    )


def run(args: argparse.Namespace) -> int:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        (points,) = read_each(read_points, args, [args.trace])
    alerts = [str(warning.message) for warning in caught]
    notes = [note for note in points.notes if not any(alert.endswith(note) for alert in alerts)]
    if not points.lacking:
        if doubt := check_axis(trace := points.trace()):
            alerts.append(doubt)
        else:
            notes.append(_expected_dips(trace))

    columns = {"tau_us": points.tau_us, "signal": points.signal, "noise": points.noise}
    given = {name: values.tolist() for name, values in columns.items() if values is not None}
    print(",".join(given))
    print("\n".join(",".join(map(repr, row)) for row in zip(*given.values(), strict=True)))
    sys.stdout.flush()  # so that the notes come last, and do not scroll away
    for note in notes:
        print(f"hmcjax: note: {note}", file=sys.stderr)
    for alert in alerts:
        warnings.warn(alert, FitWarning, stacklevel=1)
    return 0
