"""`hmcjax fit`: recover the spins of one defect."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

from hmcjax.analysis.reference import compare
from hmcjax.commands import fit_options
from hmcjax.commands.preload import load_meanwhile
from hmcjax.commands.trace_options import TRACE_HELP, add_trace_options, traces_from
from hmcjax.errors import InputError
from hmcjax.fitting.posterior import Posterior
from hmcjax.fitting.problem import Problem
from hmcjax.fitting.recover import axis_notes, solve, warn
from hmcjax.readers.spin_lists import read_spins

_REFERENCE_NOTE = "Against the reference list: "


def add_parser(subparsers: Any) -> None:
    """Add this command and its options."""
    parser = subparsers.add_parser(
        "fit",
        help="recover the spins of one defect",
        description="Recover the nuclear spins from one trace, or several of the same defect. "
        "Ctrl-C saves the draws so far, and --resume continues after any interruption.",
    )
    parser.add_argument("traces", nargs="+", metavar="TRACE", help=TRACE_HELP)
    fit_options.add_run_options(parser)
    add_trace_options(parser)
    fit_options.add_site_options(parser)
    fit_options.add_setting_options(parser)
    add = parser.add_argument_group("comparing with spins measured by other means").add_argument
    add("--reference", metavar="FILE", help="a list of spins to look for in the result")
    add("--reference-where", metavar="COLUMN=VALUE", help="use only these rows of that list")
    add(
        "--larmor-khz",
        type=float,
        metavar="KHZ",
        help="of 13C where its frequencies were measured (default: at the first trace's field)",
    )
    parser.set_defaults(run=run)


def _comparing(args: argparse.Namespace, problem: Problem) -> Callable[[Posterior], Posterior]:
    if args.reference is None:
        if args.reference_where or args.larmor_khz is not None:
            raise InputError("--reference-where and --larmor-khz need a list. Give --reference.")
        return lambda posterior: posterior
    reference = read_spins(args.reference, where=args.reference_where)
    # A comparison that cannot be made must fail now, not after the run.
    trial = {"a_par_khz": [[1.0]], "a_perp_khz": [[1.0]], "isotope": [[0]]}
    stand_in = SimpleNamespace(draws=trial, traces=problem.traces, sites=problem.sites)
    compare(stand_in, reference, larmor_khz=args.larmor_khz)

    def finish(posterior: Posterior) -> Posterior:
        comparison = compare(posterior, reference, larmor_khz=args.larmor_khz)
        notes = [note for note in posterior.notes if not note.startswith(_REFERENCE_NOTE)]
        posterior = replace(posterior, notes=(*notes, f"{_REFERENCE_NOTE}{comparison.summary}."))
        chance = {"chance_level": [max(comparison.chance)] * len(reference)}
        return posterior.with_extra("reference", comparison.table() | chance)

    return finish


def run(args: argparse.Namespace) -> int:
    """Carry out the command, and return its exit status."""
    settings, traces = fit_options.settings_from(args), traces_from(args, args.traces)
    problem = Problem(tuple(traces), fit_options.sites_from(args), settings)
    compared, notes = _comparing(args, problem), axis_notes(problem)
    warn(notes)
    wait_for_modules = load_meanwhile(report=not args.no_report)

    def finish(posterior: Posterior) -> Posterior:
        wait_for_modules()
        return compared(posterior)

    try:
        posterior = solve(problem, notes=notes, finish=finish, **fit_options.run_keywords(args))
    finally:
        wait_for_modules()
    return fit_options.show(posterior, args)
