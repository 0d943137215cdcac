"""From what a user gives to `screen`, to one named entry for each defect."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hmcjax.errors import InputError
from hmcjax.physics.trace import Trace
from hmcjax.readers.traces import read_defects

_UNNAMED = ("trace", "simulated")


class Entry(NamedTuple):
    """A defect's name in the ranking, and its traces or the reason that it has none."""

    name: str
    traces: tuple[Trace, ...] = ()
    error: Exception | None = None


def list_sources(traces: Any) -> list[Any]:
    """The files, tables and traces to read. A folder stands for the files in it."""
    is_table = any(hasattr(traces, name) for name in ("columns", "dims"))  # pandas or xarray
    single = is_table or isinstance(traces, str | os.PathLike | Trace | Mapping)
    sources = []
    for source in [traces] if single or not isinstance(traces, Iterable) else traces:
        if isinstance(source, str | os.PathLike) and os.path.isdir(Path(source).expanduser()):
            files = sorted(Path(source).expanduser().glob("[!.]*"))
            sources += [file for file in files if not file.is_dir()]
        else:
            sources.append(source)
    if not sources:
        raise InputError("There is no trace to screen. Give at least one file or trace.")
    return sources


def _read(source: Any, label: str, reading: dict[str, Any], alone: bool) -> list[Entry]:
    traces = source if isinstance(source, list | tuple) else [source]
    if traces and all(isinstance(trace, Trace) for trace in traces):
        return [Entry(label if traces[0].name in _UNNAMED else traces[0].name, tuple(traces))]
    try:
        defects = read_defects(source, **reading)
    except Exception as error:  # whatever is wrong with one file, the others go on
        return [Entry(label, error=error)]
    if len(defects) == 1 and next(iter(defects)) in (label, Path(label).name, *_UNNAMED):
        return [Entry(label, tuple(defects.values()))]
    # Two files may well both have a defect "1".
    return [Entry(n if alone else f"{label}: {n}", (trace,)) for n, trace in defects.items()]


def read_entries(sources: Sequence[Any], readings: Sequence[dict[str, Any]]) -> list[Entry]:
    """Every defect of every source. `readings` has the keywords of `read_trace` for each source."""
    entries = []
    for number, (source, reading) in enumerate(zip(sources, readings, strict=True), 1):
        label = os.fspath(source) if isinstance(source, str | os.PathLike) else f"trace {number}"
        entries += _read(source, label, reading, alone=len(sources) == 1)
    return entries
