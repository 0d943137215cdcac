"""The options of every command that reads traces."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hmcjax.errors import InputError
from hmcjax.physics.trace import Trace
from hmcjax.readers.delays import CONVENTIONS
from hmcjax.readers.readout import COMBINATIONS
from hmcjax.readers.traces import read_trace

_FOR_EACH_TRACE = {
    "pulses": "--pulses",
    "field_gauss": "--field",
    "transition": "--transition",
    "tau_unit": "--tau-unit",
    "tau_is": "--tau-is",
    "sheet": "--sheet",
}
_FOR_ALL = (
    *("tau_column", "signal_column", "noise_column", "min_tau_us", "max_tau_us"),
    *("combine", "counts", "decimal"),
)


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.replace("−", "-").split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number, or a comma list with one number for each trace"
        ) from None


def _words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",")]


def add_trace_options(parser: argparse.ArgumentParser) -> None:
    # Before Python 3.13 argparse takes "-1,+1" for an option, and has no public way to allow it.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    add = parser.add_argument_group(
        "the measurement",
        "One value, or a comma list with one for each trace. Not needed where the trace has the "
        "columns pulses, field_gauss and transition.",
    ).add_argument
    add("--pulses", type=_numbers, metavar="N", help="number of pi pulses (1 for a Hahn echo)")
    add(
        "--field",
        dest="field_gauss",
        type=_numbers,
        metavar="GAUSS",
        help="magnetic field (1 mT is 10 G)",
    )
    add(
        "--transition", type=_numbers, metavar="M", help="the m_s paired with 0: -1 (default) or +1"
    )

    add = parser.add_argument_group(
        "reading the trace",
        "A COLUMN is a heading, or a number counted from 1. --tau-unit, --tau-is and --sheet "
        "also take a comma list with one value for each trace.",
    ).add_argument
    add("--tau-column", metavar="COLUMN", help="the column of tau")
    add("--signal-column", metavar="COLUMN[,COLUMN]", help="the signal, or two readouts")
    add("--noise-column", metavar="COLUMN[,COLUMN]", help="their error bars, or 'none'")
    add(
        "--tau-unit",
        type=_words,
        metavar="UNIT",
        help="s, ms, us, ns or ps (default: the heading's, or us)",
    )
    add(
        "--tau-is",
        type=_words,
        metavar="{" + ",".join(CONVENTIONS) + "}",
        help="half the spacing between pi pulses (default), the full spacing, or the total time",
    )
    add("--min-tau", dest="min_tau_us", type=float, metavar="US", help="leave out shorter tau")
    add("--max-tau", dest="max_tau_us", type=float, metavar="US", help="leave out longer tau")
    add("--combine", choices=list(COMBINATIONS), help="two readouts as a-b, 2(a-b)/(a+b) or a/b")
    add("--counts", action="store_true", help="read photon counts, with Poisson error bars")
    add("--sheet", type=_words, metavar="NAME", help="the sheet of a workbook")
    add(
        "--decimal", metavar="{point,comma}", help="the decimal mark, where the file leaves it open"
    )


def options_for_each(args: argparse.Namespace, count: int) -> list[dict[str, Any]]:
    """The keywords of `read_trace` for each of `count` traces, to read them one at a time."""
    options = [{name: getattr(args, name) for name in _FOR_ALL} for _ in range(count)]
    for name, flag in _FOR_EACH_TRACE.items():
        values = getattr(args, name) or [None]
        if len(values) not in (1, count):
            raise InputError(
                f"{flag} has {len(values)} values for {count} trace(s). Give one value, or one for "
                "each trace. Decimals take a point, as in 403.38."
            )
        for at, keywords in enumerate(options):
            keywords[name] = values[at % len(values)]
    return options


def traces_from(args: argparse.Namespace, paths: Sequence[str | Path]) -> list[Trace]:
    pairs = zip(paths, options_for_each(args, len(paths)), strict=True)
    return [read_trace(path, **options) for path, options in pairs]
