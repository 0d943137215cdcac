"""What the keys of a nested file say: each array's heading, and which groups are defects."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hmcjax.readers import defects
from hmcjax.readers.cells import is_number, is_text
from hmcjax.readers.delays import TAU_HEADINGS
from hmcjax.readers.headers import ERROR_WORDS, FAMILIAR, TIME_WORDS, UNITS, Header, unit_word
from hmcjax.readers.readout import is_counts, is_signal
from hmcjax.readers.sweeps import may_count_pulses
from hmcjax.readers.table import check_size
from hmcjax.readers.tree import Arrays, join

_ANY_VALUE = {"value", "values", "data", "array"}
_DEFECT_NAME = re.compile(r"(nv|defect|cent(er|re)|emitter)[\W_]*[a-z]?\d*", re.IGNORECASE)
# Groups with these names are kinds or steps of a measurement, and not defects.
_NO_DEFECT = {
    *("rabi", "ramsey", "odmr", "esr", "t", "echo", "hahn", "xy", "cpmg", "dd", "n", "run", "scan"),
    *("rep", "sweep", "raw", "fit", "processed", "norm", "normalized", "normalised", "mean", "avg"),
    *("ref", "reference", "bright", "dark", "plus", "minus", "up", "down", "calibration"),
}
NAME_KEYS = {"name", "names", "label", "labels", "id", "ids"}


class Entry(NamedTuple):
    """An array with its key, the heading that it would have as a column, and its dimensions."""

    key: str
    header: Header
    values: np.ndarray
    dims: tuple[str, ...] = ()
    is_series: bool = False  # an array of numbers, some of which may be written as text

    def shares(self, other: "Entry") -> int:
        """How many groups hold both entries."""
        pairs = zip(self.key.split("/")[:-1], other.key.split("/")[:-1], strict=False)
        return next((at for at, (a, b) in enumerate([*pairs, ("", "/")]) if a != b), 0)


def _heading(key: str) -> str:
    """The last part of a key, after its group's name if that says what it is: `signal/mean`."""
    parent, leaf = ["", *key.split("/")][-2:]
    if re.fullmatch(r"arr_\d+", leaf):
        return ""
    if leaf.lower() in _ANY_VALUE and parent:
        return parent
    header = Header.of(leaf)
    if header.familiar or header.key() in ("x", "y") or may_count_pulses(header):
        return leaf
    if Header.of(parent).key(UNITS) in FAMILIAR and not header.says({"field", "tilt"}):
        return f"{parent} {leaf}"
    return f"signal {leaf}" if _DEFECT_NAME.fullmatch(leaf) and re.search(r"\d", leaf) else leaf


def _unit_keys(key: str, header: Header) -> Iterable[str]:
    parent, _, leaf = key.rpartition("/")
    for word in ("units", "unit"):
        yield from (join(key, word), f"{key}_{word}", join(join(parent, word), leaf))
        if leaf in _ANY_VALUE:
            yield join(parent, word)
    if header.says(TIME_WORDS):
        for group in (parent, "", "metadata", "meta"):
            for name in ("tau_unit", "tau_units", "time_unit", "time_units"):
                yield join(group, name)
        yield from (join(parent, "unit"), join(parent, "units"))


def _is_series(values: np.ndarray) -> bool:
    if not values.ndim or values.dtype.kind == "f":
        return values.ndim > 0
    cells = values.flat[:: values.size // 20 + 1]
    return sum(map(is_number, cells)) > sum(map(is_text, cells))


def entries_of(arrays: Arrays) -> list[Entry]:
    """Every readable array, with the unit that the file gives beside it."""
    texts = {
        key.lower(): unit_word(str(values))
        for key, values in arrays.values.items()
        if values.dtype.kind == "O" and not values.ndim
    }
    entries = []
    for key, values in arrays.values.items():
        header = Header.of(_heading(key))
        unit = next(filter(None, map(texts.get, _unit_keys(key.lower(), header))), None)
        brackets = (unit, *header.brackets) if unit else header.brackets
        header = replace(header, text=key if header.text else "", brackets=brackets)
        entries.append(Entry(key, header, values, arrays.dims.get(key, ()), _is_series(values)))
    return entries


def matching(entries: list[Entry], wanted: object) -> list[Entry]:
    """The entries that an option names: by the whole key, its end, or the words of that."""
    text = str(wanted).strip().strip("/").casefold()
    tests: tuple[Callable[[Entry], bool], ...] = (
        lambda entry: entry.key == str(wanted).strip("/"),
        lambda entry: text in (entry.key.casefold(), entry.key.casefold().replace("/", ".")),
        lambda entry: entry.key.casefold().endswith(f"/{text}"),
        lambda entry: entry.header.words == words,
    )
    words = Header.of(text).words or None
    return next(filter(None, (list(filter(test, entries)) for test in tests)), [])


def unread_signals(arrays: Arrays) -> list[str]:
    """The keys that are named as a signal, but are complex or have too many dimensions."""
    unread = (key for key, shape in arrays.shapes.items() if shape and key not in arrays.values)
    return [key for key in unread if is_signal(head := Header.of(_heading(key))) or is_counts(head)]


def likely_signals(entries: list[Entry], counts: bool) -> list[Entry]:
    """The arrays that are named as a signal is, or else as photon counts are."""
    series = [entry for entry in entries if entry.is_series and not may_count_pulses(entry.header)]
    tests = (is_counts, is_signal) if counts else (is_signal, is_counts)
    return next(filter(None, ([e for e in series if test(e.header)] for test in tests)), [])


def _siblings(entries: list[Entry]) -> tuple[int, list[str]]:
    """The most keys that differ in one part only: the place of that part, and its values."""
    families: dict[tuple[int, str], list[str]] = defaultdict(list)
    for entry in entries:
        parts = entry.key.split("/")
        for at, part in enumerate(parts):
            header = Header.of(part)
            if not header.says(FAMILIAR | _NO_DEFECT | {"y"}) or _DEFECT_NAME.match(part):
                families[at, "/".join(parts[:at] + parts[at + 1 :])].append(part)
    (at, _), names = max(families.items(), key=lambda item: len(item[1]), default=((0, ""), []))
    return at, names


def by_defect(name: str, entries: list[Entry], signals: list[Entry]) -> dict[str, list[Entry]]:
    """The entries of each defect that has a group of its own, with those that all share.

    A file without such groups gives the one key "".
    """
    times = [
        entry
        for entry in entries
        if entry.is_series and TAU_HEADINGS[2](entry.header) and not entry.header.says(ERROR_WORDS)
    ]
    at, groups = _siblings(signals or times)
    if len(groups) < 2:
        return {"": entries}
    defects.check_count(name, len(groups))
    own: dict[str, list[Entry]] = {group: [] for group in groups}
    shared: list[Entry] = []
    for entry in entries:
        own.get("".join(entry.key.split("/")[at : at + 1]), shared).append(entry)
    check_size(name, 0, 0, 10 * len(groups) * len(shared))

    def label(group: str) -> str:
        singles = (e for e in own[group] if not e.values.ndim and group.isdecimal())
        named = (
            e for e in singles if e.header.key() in NAME_KEYS or defects.names_defects(e.header)
        )
        return next((label_of(entry.values.item()) for entry in named), group)

    names = defects.safe_names(map(label, groups))
    return {name: own[group] + shared for name, group in zip(names, groups, strict=True)}


def label_of(value: object) -> str:
    """A name that a file may store as a number."""
    return f"{value:.15g}" if isinstance(value, float) else str(value)
