"""The `hmcjax` command: a thin layer over the Python API."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

from hmcjax.commands import inspect
from hmcjax.errors import FitWarning, InputError

COMMANDS = (inspect,)


def _show_warning(message: Warning | str, *details: object, **more: object) -> None:
    print(f"hmcjax: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="hmcjax", description="Recover nuclear spins from coherence traces."
    )
    subparsers = parser.add_subparsers(metavar="COMMAND", required=True)
    for command in COMMANDS:
        command.add_parser(subparsers)
    args = parser.parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = _show_warning
        try:
            return args.run(args)
        except InputError as error:
            print(f"hmcjax: error: {error}", file=sys.stderr)
            return 2
        except BrokenPipeError:
            # The reader, such as `head`, has left. Python would complain again as it exits.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
