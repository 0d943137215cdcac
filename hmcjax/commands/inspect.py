"""`hmcjax inspect`: print a trace as it is read."""

import argparse
import sys
import warnings
from typing import Any

import numpy as np

from hmcjax.commands.trace_options import TRACE_HELP, add_trace_options, read_each
from hmcjax.errors import FitWarning
from hmcjax.physics.axis_check import judge_axis
from hmcjax.physics.trace import level_names
from hmcjax.readers.questions import flag
from hmcjax.readers.traces import read_points


def add_parser(subparsers: Any) -> None:
    """Add the command and its options."""
    parser = subparsers.add_parser(
        "inspect",
        help="print a trace's points as they are read",
        description="Print the points as CSV: tau_us,signal[,noise], and pulses in a sweep over "
        "them. Notes go to standard error. "
        "With the pulses and the field, also check that the dips fall where 13C puts them.",
    )
    parser.add_argument("trace", metavar="TRACE", help=TRACE_HELP)
    add_trace_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Print the points to standard output, and what was decided to standard error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        (points,) = read_each(read_points, args, [args.trace])
    alerts = [str(warning.message) for warning in caught]
    notes = [note for note in points.notes if not any(alert.endswith(note) for alert in alerts)]
    if points.lacking:
        needs = " and ".join(map(flag, points.lacking))
        notes.append(f"The τ axis could not be checked without {needs}.")
    else:
        trace = points.trace()
        pairs = "; ".join(map(level_names, np.unique(trace.levels, axis=0)))
        notes.append(f"The electron's levels are m_s = {pairs}.")
        warning, remark = judge_axis(trace)
        if warning:
            alerts.append(warning)
        else:
            notes.append(remark or "The dips fall where τ and the field put those of 13C.")

    columns = {"tau_us": points.tau_us, "signal": points.signal, "noise": points.noise}
    if np.ptp(points.tau_us) == 0 and np.ptp(points.settings.get("pulses", 0)) > 0:
        columns["pulses"] = points.settings["pulses"].astype(int)
    given = {name: values.tolist() for name, values in columns.items() if values is not None}
    print(",".join(given))
    print("\n".join(",".join(map(repr, row)) for row in zip(*given.values(), strict=True)))
    sys.stdout.flush()  # so that the notes come last, and do not scroll away
    for note in notes:
        print(f"hmcjax: note: {note}", file=sys.stderr)
    for alert in alerts:
        warnings.warn(alert, FitWarning, stacklevel=1)
    return 0
