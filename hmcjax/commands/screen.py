"""`hmcjax screen`: fit many defects and rank them."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hmcjax.analysis.metrics import BAND_EDGES_KHZ
from hmcjax.commands import fit_options
from hmcjax.commands.trace_options import (
    TRACE_HELP,
    add_trace_options,
    defects_from,
    options_for_each,
)
from hmcjax.errors import InputError
from hmcjax.fitting.ranking import FAILED, FITTED, WAITING
from hmcjax.fitting.screen_folder import PAGE, RANKING
from hmcjax.fitting.screen_input import list_sources, read_entries
from hmcjax.fitting.screening import screen_entries
from hmcjax.readers.questions import MissingOptions
from hmcjax.store.writer import is_first_host

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS = 20


def add_parser(subparsers: Any) -> None:
    """Add this command and its options."""
    parser = subparsers.add_parser(
        "screen",
        help="fit many defects and rank them by their spins",
        description="Fit each file, or each defect in a file, on its own, in compiled batches. "
        f"Each result is saved as soon as it is done. {RANKING} ranks them, and {PAGE} shows them. "
        "A bad trace stops nothing.",
    )
    parser.add_argument(
        "traces", nargs="+", metavar="TRACE", help=f"{TRACE_HELP}, or a folder of them"
    )
    add = fit_options.add_saving_options(parser).add_argument
    add(
        "--report",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="write each defect's report.html, of about 1.5 MB (default: yes)",
    )
    add(
        "--bands-khz",
        type=lambda text: text.split(","),
        default=BAND_EDGES_KHZ,
        metavar="EDGE,EDGE,...",
        help="count the spins between these couplings (default: 0,10,25,50,100,inf)",
    )
    add_trace_options(parser)
    fit_options.add_site_options(parser)
    fit_options.add_setting_options(parser)
    parser.set_defaults(run=run)


def _as_text(table: "pd.DataFrame") -> str:
    def heading(column: str) -> str:
        return column.removeprefix("spins_").replace("_khz", " kHz").replace("_", " ")

    top = table[table["status"] == FITTED].head(_MOST_ROWS)
    shown = top.loc[:, "spins":"rms_residual"].rename(columns=heading)  # type: ignore[misc]
    shown.insert(0, "defect", [n if n.isprintable() else ascii(n) for n in top["defect"]])
    shown["warnings"] = ["yes" if text else "no" for text in top["warnings"]]
    return shown.reset_index().to_string(index=False, float_format="{:.2g}".format)


def run(args: argparse.Namespace) -> int:
    """Carry out the command, and return its exit status."""
    files, settings = list_sources(args.traces), fit_options.settings_from(args)
    readings = options_for_each(args, len(files))
    entries = read_entries(files, readings)
    if not any(entry.traces for entry in entries) and all(r == readings[0] for r in readings):
        # An option that every file lacks is asked for once, with a command to copy.
        for file, entry in zip(files, entries, strict=True):
            if isinstance(entry.error, MissingOptions):
                defects_from(file, args)
    table = screen_entries(
        entries,
        fit_options.sites_from(args),
        settings,
        seed=args.seed,
        out=args.out,
        resume=args.resume,
        overwrite=args.overwrite,
        report=args.report,
        progress=not args.quiet,
        bands_khz=args.bands_khz,
    )
    fitted, failed, waiting = ((table["status"] == s).sum() for s in (FITTED, FAILED, WAITING))
    if failed == len(table):
        raise InputError(f"No trace could be fitted. The first: {table['error'].iloc[0]}")
    if not args.quiet and is_first_host():
        if fitted:
            print(_as_text(table), end="\n\n")
        where = Path(args.out, RANKING)
        print(f"{fitted:,} of {len(table):,} fitted, {failed:,} failed. All are listed in {where}")
        print(f"Open {Path(args.out, PAGE)}.")
    return fit_options.INTERRUPTED if waiting else 0
