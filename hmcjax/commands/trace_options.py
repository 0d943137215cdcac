"""The options of every command that reads traces."""

import argparse
import re
import shlex
from collections.abc import Callable, Sequence
from dataclasses import fields
from fractions import Fraction
from pathlib import Path
from typing import Any, TypeVar

from hmcjax.errors import InputError
from hmcjax.physics.trace import Trace
from hmcjax.readers.delays import CONVENTIONS
from hmcjax.readers.options import Options
from hmcjax.readers.questions import Blank, MissingOptions, flag
from hmcjax.readers.readout import COMBINATIONS
from hmcjax.readers.traces import read_defects, read_trace

Result = TypeVar("Result")
TRACE_HELP = "a text, Excel, NumPy, MATLAB, HDF5, netCDF, JSON or qudi file"
_FOR_EACH_TRACE = (
    *("pulses", "field_gauss", "transition", "levels", "tilt_deg", "tau_us", "defect"),
    *("tau_unit", "tau_is", "sheet"),
)


def _words(text: str) -> list[str | None]:
    return [word.strip() or None for word in text.split(",")]


def _numbers(text: str) -> list[float | None]:
    try:
        return [None if word is None else float(word) for word in _words(text.replace("−", "-"))]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number, or a comma list with one number for each trace"
        ) from None


def _level_pairs(text: str) -> list[tuple[float, float]]:
    try:
        levels = [float(Fraction(part)) for part in text.replace("−", "-").split(",")]
        return list(zip(levels[::2], levels[1::2], strict=True))
    except (ValueError, ArithmeticError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not the m_s of two levels, such as 0,-1 or 1/2,3/2"
        ) from None


def _keep_command_line(parser: argparse.ArgumentParser) -> None:
    """Have the parser leave the words as typed in `command_line`, for a command to copy."""
    parse = parser.parse_known_args

    def parse_and_keep(args: Any = None, namespace: Any = None) -> Any:
        parsed, rest = parse(args, namespace)
        parsed.command_line = [*parser.prog.split(), *map(str, args or ())]
        return parsed, rest

    parser.parse_known_args = parse_and_keep  # type: ignore[method-assign]


def add_trace_options(parser: argparse.ArgumentParser) -> None:
    """Add the keywords of `read_trace` to a command."""
    _keep_command_line(parser)
    # Before Python 3.13 argparse takes "-1,+1" for an option, and has no public way to allow it.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    add = parser.add_argument_group(
        "the measurement",
        "One value, or a comma list with one for each trace. Not needed where the trace has the "
        "columns pulses, field_gauss, level_a and level_b, or tilt_deg.",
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
    add(
        "--levels",
        type=_level_pairs,
        metavar="A,B",
        help="the m_s of the qubit's two levels, such as 0.5,1.5 (default: 0,-1)",
    )
    add("--tilt-deg", type=_numbers, metavar="DEG", help="the field's angle to the defect's axis")
    add(
        "--tau",
        dest="tau_us",
        type=_numbers,
        metavar="US",
        help="the fixed tau of a sweep over the number of pulses",
    )

    add = parser.add_argument_group(
        "reading the trace",
        "A COLUMN is a heading, a number counted from 1, or a key such as xy8/tau. --defect, "
        "--tau-unit, --tau-is and --sheet also take a comma list with one value for each trace.",
    ).add_argument
    add("--defect", metavar="NAME", help="one defect, in a file of several")
    add("--defect-column", metavar="COLUMN", help="the column that names the defects, or 'none'")
    add("--tau-column", metavar="COLUMN", help="the column of tau")
    add("--signal-column", metavar="COLUMN[,COLUMN]", help="the signal, or two readouts")
    add("--noise-column", metavar="COLUMN[,COLUMN]", help="their error bars, or 'none'")
    add(
        "--tau-unit",
        type=_words,
        metavar="UNIT",
        help="s, ms, us, ns, ps, or a clock's period such as 4ns (default: the heading's, or us)",
    )
    add(
        "--tau-is",
        type=_words,
        metavar="{" + ",".join(CONVENTIONS) + "}",
        help="half the spacing between pi pulses (default), the full spacing, or the total time",
    )
    add("--pulses-per-block", type=int, metavar="N", help="where a column counts blocks: 8 for XY8")
    add("--min-tau", dest="min_tau_us", type=float, metavar="US", help="leave out shorter tau")
    add("--max-tau", dest="max_tau_us", type=float, metavar="US", help="leave out longer tau")
    add("--combine", choices=list(COMBINATIONS), help="two readouts as a-b, 2(a-b)/(a+b) or a/b")
    add("--counts", action="store_true", help="read photon counts, with Poisson error bars")
    add("--sheet", type=_words, metavar="NAME", help="a workbook's sheet, or a nested file's group")
    add(
        "--decimal", metavar="{point,comma}", help="the decimal mark, where the file leaves it open"
    )


def options_for_each(args: argparse.Namespace, count: int) -> list[dict[str, Any]]:
    """The keywords of `read_trace` for each of `count` traces, to read them one at a time."""
    shared = {field.name: getattr(args, field.name) for field in fields(Options)}
    if args.defect is not None:
        shared["defect"] = _words(args.defect) if count > 1 else [args.defect]
    options = [dict(shared) for _ in range(count)]
    for name in _FOR_EACH_TRACE:
        values = shared[name] or [None]
        if len(values) not in (1, count):
            raise InputError(
                f"{flag(name)} has {len(values)} values for {count} trace(s). Give one value, or "
                "one for each trace. Decimals take a point, as in 403.38."
            )
        for at, keywords in enumerate(options):
            keywords[name] = values[at % len(values)]
    return options


def _with_command(
    args: argparse.Namespace, options: list[dict[str, Any]], missing: dict[int, MissingOptions]
) -> InputError:
    """One error for all the traces, which ends in the user's command with the options added."""
    answers = [
        {**given, **(missing[at].options if at in missing else {})}
        for at, given in enumerate(options)
    ]
    added, blanks = [], []
    for name in dict.fromkeys(name for error in missing.values() for name in error.options):
        values = [answer[name] for answer in answers]
        blanks += [value for value in values if isinstance(value, Blank)]
        texts = ["" if value is None else str(value) for value in values]
        if name not in _FOR_EACH_TRACE or len(set(texts)) == 1:
            texts = [next(filter(None, texts))]
        added += [flag(name), ",".join(texts)]
    fill = f", with your own {', '.join(dict.fromkeys(blanks))}" if blanks else ""
    causes = "\n".join(error.causes for error in missing.values())
    return InputError(f"{causes}\nRun{fill}:\n  {shlex.join([*args.command_line, *added])}")


def read_each(
    read: Callable[..., Result], args: argparse.Namespace, paths: Sequence[str | Path]
) -> list[Result]:
    """`read(path, **options)` for each path, with one message for all that the files need."""
    options = options_for_each(args, len(paths))
    results, missing = [], {}
    for at, path in enumerate(paths):
        try:
            results.append(read(path, **options[at]))
        except MissingOptions as error:
            missing[at] = error
    if missing:
        raise _with_command(args, options, missing)
    return results


def traces_from(args: argparse.Namespace, paths: Sequence[str | Path]) -> list[Trace]:
    """The one trace in each file."""
    return read_each(read_trace, args, paths)


def defects_from(path: str | Path, args: argparse.Namespace) -> dict[str, Trace]:
    """Every defect in one file, by name."""
    return read_each(read_defects, args, [path])[0]
