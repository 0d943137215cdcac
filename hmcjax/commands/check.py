"""`hmcjax check`: add a best fit, a check of predictions or bagging to a saved run."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from hmcjax.errors import InputError
from hmcjax.fitting.bagging import FEWEST_RESAMPLES, bag
from hmcjax.fitting.holdout import CHOICES, hold_out, split
from hmcjax.fitting.polish import best_fit
from hmcjax.fitting.posterior import Posterior, load
from hmcjax.mcmc.engine import devices, require_whole
from hmcjax.model.settings import Settings
from hmcjax.store.runs import POSTERIOR, REPORT
from hmcjax.store.writer import locked

_TITLES = {"best_fit": "Best fit", "held_out": "Held-out points", "stability": "Stability"}


def add_parser(subparsers: Any) -> None:
    """Add this command and its options."""
    parser = subparsers.add_parser(
        "check",
        help="add a best fit, a check of predictions or bagging to a saved run",
        description="Print each table, and add it to the run and its report. The draws stay as "
        "they are. A check that is run again replaces its own table.",
    )
    add = parser.add_argument
    add("folder", metavar="DIR", help="a saved run")
    add("--best-fit", action="store_true", help="polish the best draw")
    add("--hold-out", type=float, metavar="FRACTION", help="refit without this share, such as 0.2")
    add("--points", choices=CHOICES, help="hold out random points (default) or the longest tau")
    add("--bag", type=int, metavar="N", help="refit N resampled copies of the data")
    add("--effort", type=float, help="the effort of each refit (default: the run's)")
    add("--seed", type=int, default=0, help="for the choice of points and the refits (default: 0)")
    add("--quiet", action="store_true", help="print only warnings and errors")
    parser.set_defaults(run=run)


def _checks(args: argparse.Namespace, posterior: Posterior) -> dict[str, Callable[..., Any]]:
    """Every option is checked first, so that no mistake shows only after a long refit."""
    checks: dict[str, Callable[..., Any]] = {"best_fit": best_fit} if args.best_fit else {}
    refits = {"effort": args.effort, "seed": args.seed, "progress": not args.quiet}
    Settings.of(effort=args.effort)
    require_whole("--seed", args.seed, 0)
    if args.hold_out is not None:
        points = args.points or "random"
        split(posterior, args.hold_out, points, args.seed)
        checks["held_out"] = partial(hold_out, fraction=args.hold_out, points=points, **refits)
    elif args.points:
        raise InputError("--points chooses what to hold out. Give --hold-out FRACTION as well.")
    if args.bag is not None:
        require_whole("--bag", args.bag, FEWEST_RESAMPLES)
        checks["stability"] = partial(bag, resamples=args.bag, **refits)
    if not checks:
        raise InputError("Choose at least one of --best-fit, --hold-out FRACTION and --bag N.")
    return checks


def run(args: argparse.Namespace) -> int:
    """Carry out the command, and return its exit status."""
    from hmcjax.report.wording import cell

    folder = Path(args.folder).expanduser()
    checks = _checks(args, load(folder))
    if not folder.is_dir():
        raise InputError(f"{folder} is a file. Give the folder that holds the run's {POSTERIOR}.")
    devices()
    with locked(folder):
        posterior = load(folder)  # as it is now that no other command can write to it
        for name, check in checks.items():
            table = check(posterior)
            posterior = posterior.with_extra(name, table)
            posterior.save(folder)
            if not args.quiet:
                shown = table.map(cell, digits=5).to_string(index=False) if len(table) else "None."
                print(f"{_TITLES[name]}\n{shown}\n", flush=True)
    if not args.quiet:
        print(f"Added to {folder / REPORT}")
    return 0
