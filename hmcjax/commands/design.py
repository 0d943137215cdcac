"""`hmcjax design`: plan the next measurement."""

import argparse
import re
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import Any

from hmcjax.commands.fit_options import add_site_options, sites_from
from hmcjax.errors import InputError
from hmcjax.fitting.posterior import Posterior, load
from hmcjax.fitting.recover import warn
from hmcjax.physics.sites import Sites
from hmcjax.planning.entry import design
from hmcjax.planning.plan import require_replaceable

_SITE_OPTIONS = ("sites", "lattice", "sites_unit", "min_khz", "max_khz", "abundance")
_KEYWORDS = (
    *("fields_gauss", "pulses", "max_tau_us", "min_tau_us", "tau_step_us", "points", "hours"),
    *("repetitions", "overhead_us", "noise", "decay_us", "stretch", "trace", "seed"),
    *("transition", "levels", "tilt_deg"),
)


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number, or a comma list such as 8,16,32"
        ) from None


def _levels(text: str) -> tuple[float, float]:
    try:
        first, second = (float(Fraction(part)) for part in text.replace("−", "-").split(","))
    except (ValueError, ArithmeticError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not the m_s of two levels, such as 0,-1 or 1/2,3/2"
        ) from None
    return first, second


def _count(text: str) -> int:
    """A whole number, which may be written as 1e6."""
    try:
        if float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def add_parser(subparsers: Any) -> None:
    """Add this command and its options."""
    parser = subparsers.add_parser(
        "design",
        help="choose the points to measure next",
        description="Choose the tau, pulses and fields that should teach the most about the spins, "
        "and write them as CSV: tau_us,pulses,field_gauss, and the levels and the tilt unless "
        "those are the defaults. Without DIR, plan a first measurement from the "
        "candidate sites alone.",
    )
    # Before Python 3.13 argparse takes "-0.5,0.5" for an option, with no public way to allow it.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    parser.add_argument("folder", nargs="?", metavar="DIR", help="a run saved by hmcjax fit")
    parser.add_argument("--out", required=True, metavar="PLAN.csv", help="the file to write")
    parser.add_argument("--seed", type=int, metavar="S", help="fixes the plan (default: 0)")
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")

    kind: Callable[[str], Any]
    add = parser.add_argument_group("what the lab allows", "Give --points, --hours or both.")
    for flag, name, kind, metavar, meaning in (
        ("--fields", "fields_gauss", _numbers, "B,B,...", "the fields in gauss"),
        ("--pulses", "pulses", _numbers, "N,N,...", "the numbers of pi pulses"),
        ("--max-tau", "max_tau_us", float, "US", "the longest tau"),
    ):
        add.add_argument(flag, dest=name, type=kind, metavar=metavar, required=True, help=meaning)
    for flag, name, kind, metavar, meaning in (
        ("--points", "points", _count, "N", "the number of points"),
        ("--hours", "hours", float, "H", "lab time: repetitions x (2 N tau + overhead) a point"),
        ("--repetitions", "repetitions", _count, "N", "of each point (default: 1e6)"),
        ("--overhead-us", "overhead_us", float, "US", "to prepare and read out (default: 5)"),
        ("--min-tau", "min_tau_us", float, "US", "the shortest tau (default: 0.1)"),
        ("--tau-step", "tau_step_us", float, "US", "the timing resolution (default: 0.001)"),
    ):
        add.add_argument(flag, dest=name, type=kind, metavar=metavar, help=meaning)

    add = parser.add_argument_group("the new trace", "By default, like the last one fitted.")
    for flag, kind, metavar, meaning in (
        ("--noise", float, "SIGMA", "standard deviation of a point (with no run: 0.02 of P_x)"),
        ("--decay-us", float, "US", "the envelope's 1/e time in tau (inf for no decay)"),
        ("--stretch", float, "VALUE", "the exponent that goes with --decay-us (default: 1)"),
        ("--transition", int, "M", "the m_s paired with 0: -1 or +1"),
        ("--levels", _levels, "A,B", "the m_s of the qubit's two levels, such as 0.5,1.5"),
        ("--tilt-deg", float, "DEG", "the field's angle to the defect's axis"),
        ("--trace", int, "INDEX", "the fitted trace to go by, counted from 0"),
    ):
        add.add_argument(flag, type=kind, metavar=metavar, help=meaning)
    add_site_options(parser)
    parser.set_defaults(run=run)


def _source(args: argparse.Namespace) -> Posterior | Sites:
    if args.folder is None:
        return sites_from(args)
    if given := [name for name in _SITE_OPTIONS if getattr(args, name) is not None]:
        raise InputError(
            f"--{given[0].replace('_', '-')} is for planning before any data: {args.folder} brings "
            "its own sites. Leave out one of the two."
        )
    return load(args.folder)


def run(args: argparse.Namespace) -> int:
    """Carry out the command, and return its exit status."""
    require_replaceable(args.out)
    options = {name: getattr(args, name) for name in _KEYWORDS if getattr(args, name) is not None}
    plan = design(_source(args), **options)
    plan.save(args.out)
    if not args.quiet:
        print(replace(plan, warnings=()))
        step = "fit FILE" if args.folder is None else f"update {args.folder} FILE"
        print(f"Saved in {args.out}. Measure every row, repeats too, and add a column `signal`.")
        print(f"Then run: hmcjax {step} --out FOLDER")
    warn(plan.warnings)
    return 0
