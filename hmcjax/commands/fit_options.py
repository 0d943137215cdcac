"""The options of every command that fits: sites, settings, saving, and how a result is shown."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hmcjax.errors import InputError
from hmcjax.fitting.posterior import Posterior
from hmcjax.fitting.recover import warn
from hmcjax.model.settings import DEFINITIONS, INFERRED, LENGTH, MODEL, Definition, Settings
from hmcjax.physics.lattices import diamond, silicon_carbide
from hmcjax.physics.sites import Sites
from hmcjax.readers.sites import read_sites
from hmcjax.readers.spin_lists import read_spins
from hmcjax.store.runs import REPORT
from hmcjax.store.writer import is_first_host

INTERRUPTED = 130  # the shell's status for Ctrl-C
_LATTICES: dict[str, Callable[..., Sites]] = {"diamond": diamond, "sic": silicon_carbide}
_INFERRED_FORMS = (
    "A number, a comma list with one for each trace, or a prior CENTRE~SPREAD. The prior is "
    "Gaussian for the offset, amplitude and azimuth, and Gaussian in the logarithm for the rest."
)


def _choice(text: str) -> Any:
    values, is_prior, spread = text.replace("−", "-").partition("~")
    try:
        numbers = [float(part) for part in values.split(",")]
        centre = numbers[0] if len(numbers) == 1 else numbers
        return {"centre": centre, "spread": float(spread)} if is_prior else centre
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number, a comma list with one for each trace, or CENTRE~SPREAD"
        ) from None


def _abundance(text: str) -> float | dict[str, float]:
    def share(word: str) -> float:
        return float(word[:-1]) / 100 if word.endswith("%") else float(word)

    try:
        if "=" not in text:
            return share(text)
        pairs = (part.split("=") for part in text.split(","))
        return {name.strip(): share(value) for name, value in pairs}
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a fraction such as 0.0107, or a list such as 13C=0.0107,29Si=0.047"
        ) from None


def add_site_options(parser: argparse.ArgumentParser) -> None:
    """The options that `sites_from` reads."""
    group = parser.add_argument_group("candidate sites")
    either, add = group.add_mutually_exclusive_group().add_argument, group.add_argument
    either("--sites", metavar="FILE", help="a table of sites and their couplings")
    either("--lattice", choices=list(_LATTICES), help="a generated lattice (default: diamond)")
    add("--sites-unit", metavar="UNIT", help="of the table's couplings, if it names none")
    add("--min-khz", type=float, metavar="KHZ", help="weaker sites are a background (default: 5)")
    add("--max-khz", type=float, metavar="KHZ", help="leave out stronger sites (default: 250)")
    add(
        "--abundance",
        type=_abundance,
        metavar="FRACTION",
        help="of a purified or enriched sample: 0.0015, or 13C=0.0015,29Si=0.0015",
    )


def _parsing(setting: Definition) -> dict[str, Any]:
    """How argparse reads a setting, which follows from its type."""
    kind = setting.type.removesuffix(" | None")
    if setting.choices:
        return {"choices": setting.choices}
    if kind == "bool":
        return {"action": argparse.BooleanOptionalAction}
    readers = {"int": int, "float": float, "Choice": _choice, "ReferenceSpins": str}
    return {"type": readers[kind], "metavar": setting.placeholder}


def add_setting_options(parser: argparse.ArgumentParser) -> None:
    """An option for each field of `Settings`, and the seed."""
    groups = {
        MODEL: parser.add_argument_group(MODEL),
        INFERRED: parser.add_argument_group(INFERRED, _INFERRED_FORMS),
        LENGTH: parser.add_argument_group(LENGTH),
    }
    for setting in DEFINITIONS:
        add = groups[setting.group].add_argument
        add(f"--{setting.name.replace('_', '-')}", help=setting.help, **_parsing(setting))
        if setting.name == "known":
            add("--known-where", metavar="COLUMN=VALUE", help="Use only these rows of that list.")
    groups[LENGTH].add_argument(
        "--seed", type=int, default=0, metavar="S", help="Fixes the draws. Default: 0."
    )


def add_saving_options(parser: argparse.ArgumentParser, required: bool = True) -> Any:
    """Where a result is saved. Returns the group, to which a command may add its own options."""
    group = parser.add_argument_group("the result")
    group.add_argument("--out", required=required, metavar="DIR", help="the folder to save in")
    either = group.add_mutually_exclusive_group().add_argument
    either("--resume", action="store_true", help="continue the run in that folder")
    either("--overwrite", action="store_true", help="replace the run in that folder")
    group.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    return group


def add_run_options(parser: argparse.ArgumentParser) -> None:
    """How a single run is saved, and when it stops."""
    add = add_saving_options(parser).add_argument
    add("--no-report", action="store_true", help="do not write report.html")
    add = parser.add_argument_group("stopping early").add_argument
    add("--time-budget", type=float, metavar="SECONDS", help="of sampling")
    add(
        "--until-converged",
        action="store_true",
        help="stop once the ensembles agree, even with --draws or table couplings",
    )


def run_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The options of `add_run_options`, as keywords of `solve`."""
    return {
        "seed": args.seed,
        "progress": not args.quiet,
        "time_budget_s": args.time_budget,
        "until_converged": args.until_converged,
        "out": args.out,
        "resume": args.resume,
        "overwrite": args.overwrite,
        "report": not args.no_report,
    }


def sites_from(args: argparse.Namespace) -> Sites:
    """The table or the generated lattice that the options name."""
    limits = {n: getattr(args, n) for n in ("min_khz", "max_khz") if getattr(args, n) is not None}
    if args.sites is not None:
        sites = read_sites(args.sites, unit=args.sites_unit, **limits)
    elif args.sites_unit:
        raise InputError("--sites-unit is the unit of a table. Give the table with --sites.")
    else:
        sites = _LATTICES[args.lattice or "diamond"](**limits)
    return sites if args.abundance is None else sites.with_abundance(args.abundance)


def given_settings(args: argparse.Namespace) -> dict[str, Any]:
    """The settings that were typed, as keywords of `recover`."""
    options = {setting.name: getattr(args, setting.name) for setting in DEFINITIONS}
    if args.known is not None:
        options["known"] = read_spins(args.known, where=args.known_where)
    elif args.known_where:
        raise InputError("--known-where selects rows of a list. Give the list with --known.")
    return {name: value for name, value in options.items() if value is not None}


def settings_from(args: argparse.Namespace) -> Settings:
    """Those settings, checked, with the defaults for the rest."""
    return Settings.of(**given_settings(args))


def show(posterior: Posterior, args: argparse.Namespace) -> int:
    """Print the result, whose last lines are its warnings. Returns the exit status."""
    if is_first_host():
        if args.quiet:
            # Those that are notes too were raised before the fit.
            warn(text for text in posterior.warnings if text not in posterior.notes)
        else:
            print(posterior)
            if args.out is not None:
                report = Path(args.out, REPORT)
                print(f"Saved in {args.out}." + f" Open {report}." * report.is_file())
    return INTERRUPTED if posterior.statistics.stopped == "interrupted" else 0
