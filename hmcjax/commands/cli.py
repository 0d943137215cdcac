"""The `hmcjax` command: a thin layer over the Python API."""

import argparse
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from hmcjax.commands import cache
from hmcjax.errors import FitWarning, InputError
from hmcjax.version import __version__

COMMANDS = ("demo", "inspect", "fit", "design", "screen", "update", "check")


def _show_warning(message: Warning | str, *details: object, **more: object) -> None:
    if not cache.absorbs(str(message)):
        print(f"hmcjax: warning: {message}", file=sys.stderr)


def _commands(words: Sequence[str]) -> list[ModuleType]:
    """The module of the command that `words` start with, or else those of all."""
    names = words[:1] if words and words[0] in COMMANDS else COMMANDS
    return [import_module(f"hmcjax.commands.{name}") for name in names]


def _parser(words: Sequence[str] = ()) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="hmcjax", description="Recover nuclear spins from coherence traces."
    )
    parser.add_argument("--version", action="version", version=f"hmcjax {__version__}")
    subparsers = parser.add_subparsers(metavar="COMMAND", required=True)
    for command in _commands(words):
        command.add_parser(subparsers)
    for name, subparser in subparsers.choices.items():
        if name != "inspect":  # which compiles nothing
            subparser.add_argument(
                "--no-cache", action="store_true", help="neither use nor keep compiled code on disk"
            )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command.

    Args:
        argv: The words after `hmcjax`. By default, those of this process.

    Returns:
        The exit status: 0 for a result, 2 for an error and 130 after Ctrl-C.
    """
    from hmcjax.commands.fit_options import INTERRUPTED

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every terminal has ∥ and τ
    words = sys.argv[1:] if argv is None else argv
    args = _parser(words).parse_args(words)
    if "no_cache" in args:
        cache.set_up(not args.no_cache)
    with warnings.catch_warnings():
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = _show_warning
        try:
            return args.run(args)
        except InputError as error:
            print(f"hmcjax: error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("hmcjax: interrupted", file=sys.stderr)
            return INTERRUPTED
        except BrokenPipeError:
            # The reader, such as `head`, has left. Python would complain again as it exits.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0


def script() -> int:
    """`main` as a whole process."""
    # Searching JAX's many objects for cycles, again and again and at exit, takes over a second.
    gc.disable()
    _commands(sys.argv[1:])
    gc.freeze()
    gc.set_threshold(50_000, 20)
    gc.enable()
    status = main()
    gc.freeze()
    return status
