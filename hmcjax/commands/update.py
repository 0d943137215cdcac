"""`hmcjax update`: add traces to a saved run."""

import argparse
import os
from pathlib import Path
from typing import Any

from hmcjax.commands import fit_options
from hmcjax.commands.trace_options import add_trace_options, traces_from
from hmcjax.errors import InputError
from hmcjax.fitting.posterior import load
from hmcjax.fitting.recover import axis_notes, solve, warn
from hmcjax.fitting.updating import pose_update


def add_parser(subparsers: Any) -> None:
    """Add this command and its options."""
    parser = subparsers.add_parser(
        "update",
        help="add traces to a saved run",
        description="Fit a run's traces together with new ones, starting from its draws. The sites "
        "are the run's, and so is the default of every setting but the seed. --couplings, --preset "
        "and --known cannot change. --pulses and --field describe the new traces, while a list "
        "such as --noise 0.001,0.02 covers all of them, the earlier ones first.",
    )
    parser.add_argument("folder", metavar="DIR", help="a saved run, which stays as it is")
    parser.add_argument("traces", nargs="+", metavar="TRACE", help="new data of the same defect")
    fit_options.add_run_options(parser)
    add_trace_options(parser)
    fit_options.add_setting_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Carry out the command, and return its exit status."""
    earlier, source = load(args.folder), Path(args.folder).expanduser()
    out = Path(args.out).expanduser()
    if os.path.exists(out) and out.samefile(source if source.is_dir() else source.parent):
        raise InputError(f"--out is {args.out}, the run to start from. Choose a new folder.")
    changes = fit_options.given_settings(args)
    problem, notes = pose_update(earlier, traces_from(args, args.traces), **changes)
    doubts = axis_notes(problem)
    warn(doubts)
    posterior = solve(problem, notes=[*doubts, *notes], **fit_options.run_keywords(args))
    return fit_options.show(posterior, args)
