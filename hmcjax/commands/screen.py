"""`hmcjax screen`: fit many defects and rank them."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hmcjax.analysis.metrics import BAND_EDGES_KHZ
from hmcjax.commands import fit_options
from hmcjax.commands.trace_options import add_trace_options, options_for_each
from hmcjax.errors import InputError
from hmcjax.fitting.ranking import FAILED, FITTED, WAITING
from hmcjax.fitting.screening import RANKING, list_sources, screen_sources
from hmcjax.store.writer import is_first_host

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS = 20


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "screen",
        help="fit many defects and rank them by their spins",
        description="Fit each trace as a defect of its own, in compiled batches. Each result is "
        f"saved as soon as it is done, and {RANKING} ranks them. A bad trace stops nothing.",
    )
    parser.add_argument("traces", nargs="+", metavar="TRACE", help="a file, or a folder of them")
    add = fit_options.add_saving_options(parser).add_argument
    add("--report", action="store_true", help="write each defect's report.html too")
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
    files, settings = list_sources(args.traces), fit_options.settings_from(args)
    table = screen_sources(
        list(zip(files, options_for_each(args, len(files)), strict=True)),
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
    return fit_options.INTERRUPTED if waiting else 0
