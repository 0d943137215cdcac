"""Columns that count π pulses or blocks of them. Such a column is never τ."""

import re

import numpy as np

from hmcjax.errors import InputError
from hmcjax.readers.headers import MICROSECONDS, Header
from hmcjax.readers.questions import Blank, option
from hmcjax.readers.table import Table

_SEQUENCE = re.compile(r"(?<![a-z])xy[\s_-]?(4|8|16|32)(?!\d)")
_PULSES = {"pulse", "pulses", "npulse", "npulses", "numpulses", "pi", "npi", "π", "cpmg", "ncpmg"}
_BLOCKS = {
    *("order", "orders", "block", "blocks", "nblocks", "repetitions", "repeats", "reps", "nrep"),
    *("nreps", "loops", "cycle", "cycles", "ncycles", "units"),
}
_FILLERS = {
    *("n", "ns", "k", "m", "num", "number", "numbers", "no", "nr", "of", "count", "counts"),
    *("total", "dd", "xy", "nxy", "sequence", "seq", "list", "vec", "array", "values", "sweep"),
}


def _words(header: Header) -> set[str]:
    return {word for word in header.words if not word.isdecimal()}


def _block_size(text: str) -> int | None:
    sizes = set(_SEQUENCE.findall(re.sub(r"\bn(?=xy)", "", text.lower())))
    return int(sizes.pop()) if len(sizes) == 1 else None


def may_count_pulses(header: Header) -> bool:
    """Whether a heading is `N`, `order`, `n_blocks` or the like."""
    words = _words(header)
    if header.unit(MICROSECONDS) or not words <= _PULSES | _BLOCKS | _FILLERS:
        return False
    if words & {"count", "counts"} and not words & (_PULSES | _BLOCKS):
        return False
    is_clock = words <= {"cycle", "cycles"}
    return bool(words & (_PULSES | _BLOCKS | {"n", "nxy"})) and not is_clock


def counts_pulses(header: Header) -> bool:
    """Whether a heading can mean nothing else. `N` and `repeats` may count averages."""
    words = _words(header)
    names_pulses = bool(words & _PULSES) and words not in ({"pi"}, {"π"}, {"pulse"}, {"cpmg"})
    names_blocks = bool(_block_size(" ".join(header.words)) or words & {"blocks", "nblocks"})
    is_length = "pulse" in words and not words & (_FILLERS | _BLOCKS)  # "pi_pulse" is a time
    return may_count_pulses(header) and (names_pulses or names_blocks) and not is_length


def pulses_per_count(table: Table, column: int, given: int | None) -> int:
    """The number of π pulses that each count of the column stands for."""
    if given is not None:
        if not isinstance(given, int | float | np.number) or not (given >= 1 and given % 1 == 0):
            raise InputError(f"{option('pulses_per_block')} must be a whole number from 1.")
        return int(given)
    header = table.headers[column]
    words = _words(header)
    if words & _PULSES and (not words & _BLOCKS or words & {"cpmg", "ncpmg"}):
        return 1
    if size := _block_size(" ".join((*header.words, *header.brackets))):
        return size
    size = _block_size(" ".join([table.name, header.text, *(s[:1000] for s in table.preamble)]))
    if words == {"n"} and size is None:
        return 1
    if words & _BLOCKS and size:
        table.warn(
            f"{table.label(column)} is taken to count XY{size} blocks of {size} pulses, as the "
            f"file names that sequence. If not, pass {option('pulses_per_block')}."
        )
        return size
    raise table.ask(
        f"{table.label(column)} may count π pulses or blocks of them. Pass "
        f"{option('pulses_per_block')}: 8 for XY8 blocks, or 1 for single pulses.",
        pulses_per_block=Blank("N"),
    )
