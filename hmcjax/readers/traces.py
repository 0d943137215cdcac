"""Read coherence traces."""

from collections.abc import Mapping
from operator import length_hint
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hmcjax.errors import InputError
from hmcjax.physics.trace import Trace
from hmcjax.readers import defects, keys, nested
from hmcjax.readers.conditions import setting_of
from hmcjax.readers.options import Choice, Options
from hmcjax.readers.points import Points, ask_for, points_of
from hmcjax.readers.questions import MissingOptions
from hmcjax.readers.sources import decimal_mark, load
from hmcjax.readers.table import Table
from hmcjax.readers.tree import Arrays

_NEEDED = ("pulses", "field_gauss")


def _open(source: Any, options: Options) -> Table | Arrays:
    if isinstance(source, tuple | list) and len(source) in (2, 3):
        # A list of plain lists could be rows; arrays in it, or a tuple, can only be columns.
        is_long = any(hasattr(part, "shape") or length_hint(part) > 3 for part in source)
        if (isinstance(source, tuple) or is_long) and not isinstance(source[0], Mapping):
            # The name of a Series says nothing of its unit: `frame.tau_ns / 1000` keeps it.
            names = ("tau" if options.tau_us is None else "pulses", "signal", "noise")
            source = dict(zip(names, source, strict=False))
    if isinstance(source, np.ndarray) and source.ndim == 2 and len(source) in (2, 3):
        source = source.T if source.shape[1] > 3 else source
    return load(source, "trace", options.sheet)


def _split(loaded: Table | Arrays, options: Options) -> dict[str, Table]:
    tables = {"": loaded} if isinstance(loaded, Table) else nested.trace_tables(loaded, options)
    for table in tables.values():
        table.decimal = decimal_mark(options.decimal)
    return defects.split(tables[""], options) if "" in tables else tables


def _tables(source: Any, options: Options, needed: tuple[str, ...]) -> dict[str, Table]:
    """The table of each defect that is asked for. A file that names none has the one key ""."""
    loaded = _open(source, options)
    try:
        tables = _split(loaded, options)
    except MissingOptions as error:
        # Whichever arrays are chosen, a setting that no key names will be needed too.
        columns = (
            loaded.headers
            if isinstance(loaded, Table)
            else (e.header for e in keys.entries_of(loaded))
        )
        named = set(map(setting_of, columns))
        lacking = [n for n in needed if n not in named and getattr(options, n) is None]
        contents = loaded.contents if isinstance(loaded, Table) else loaded.listing
        questions = [*error.questions, *map(ask_for, lacking)]
        raise MissingOptions.of(loaded.name, questions, contents) from None
    if options.defect is None:
        return tables
    chosen = defects.choose(next(iter(tables.values())).name, list(tables), options.defect)
    return {chosen: tables[chosen]}


def _read_one(source: Any, options: Options, needed: tuple[str, ...]) -> Points:
    tables = _tables(source, options, needed)
    name, table = next(iter(tables.items()))
    asked = [defects.which_defect(list(tables))] if len(tables) > 1 else []
    return points_of(table, options, name or table.name, asked, needed)


def read_points(source: Any, **keywords: Any) -> Points:
    """`read_trace`, short of asking for the pulses and the field."""
    return _read_one(source, Options(**keywords), ())


def read_defects(source: Any, **keywords: Any) -> dict[str, Trace]:
    """Read every defect of a file as a trace of its own.

    A defect that cannot be read is left out with a warning, unless none can be.

    Args:
        source: Whatever `read_trace` takes, with a `defect` column, arrays by (defect, τ) or a
            group for each defect.
        **keywords: Those of `read_trace`. They hold for every defect.

    Returns:
        The traces by name, in the file's order. A file that names no defect gives one, under
        its own name. Characters that would make a name a path or a formula are replaced.

    Example:
        >>> table = {"defect": ["a", "b"], "tau_us": [1.5, 1.5], "signal": [0.9, 0.7]}
        >>> list(read_defects(table, pulses=16, field_gauss=403))
        ['a', 'b']
    """
    options = Options(**keywords)
    tables = _tables(source, options, _NEEDED)
    traces, failures = {}, {}
    for name, table in tables.items():
        try:
            trace = points_of(table, options, name or table.name, [], _NEEDED).trace()
            traces[trace.name] = trace
        except InputError as error:
            failures[name] = error
    defects.report_failures((tables[name] for name in tables if name not in failures), failures)
    return traces


def read_trace(
    source: Any,
    *,
    pulses: ArrayLike | None = None,
    field_gauss: ArrayLike | None = None,
    transition: ArrayLike | None = None,
    levels: ArrayLike | None = None,
    tilt_deg: ArrayLike | None = None,
    tau_us: float | None = None,
    pulses_per_block: int | None = None,
    defect: str | int | None = None,
    defect_column: str | int | None = None,
    tau_column: str | int | None = None,
    signal_column: Choice | None = None,
    noise_column: Choice | None = None,
    tau_unit: str | None = None,
    tau_is: str | None = None,
    min_tau_us: float | None = None,
    max_tau_us: float | None = None,
    combine: str | None = None,
    counts: bool = False,
    sheet: str | int | None = None,
    decimal: str | None = None,
) -> Trace:
    """Read one defect's trace from a file or from arrays.

    A column is given by its heading or its number from 1, and an array of a nested file by its
    key, such as "xy8/tau".

    Args:
        source: A path or an open file: text, Excel, NumPy, MATLAB, HDF5, netCDF, JSON or qudi.
            Or a tuple `(tau, signal)` or `(tau, signal, noise)`, an array, a dict, a data frame
            or an xarray object.
        pulses: The number of π pulses: 1 is a Hahn echo. Needed unless the source gives it.
        field_gauss: The size of the field. Needed unless the source gives it.
        transition: The m_s that forms the qubit with m_s = 0: -1 (the default) or +1.
        levels: In place of `transition`, the m_s of any two electron levels, such as (0.5, 1.5).
            In a file they are the columns `level_a` and `level_b`.
        tilt_deg: The field's angle to the defect's axis: 0 by default.
        tau_us: The fixed τ of a sweep over the number of pulses, in µs.
        pulses_per_block: The π pulses in each block that a column counts, where its heading
            does not say: 8 for XY8.
        defect: The name of the defect to read, in a file of several.
        defect_column: The column that names the defects, if it is not headed `defect`. "none"
            reads all the rows as one defect's.
        tau_column: The column of τ. By default it is found by its heading.
        signal_column: The column of the signal, or two for two readouts.
        noise_column: Their error bars, or "none" to leave those out.
        tau_unit: "s", "ms", "us", "ns" or "ps", or a clock's period such as "4ns". By default
            the heading's unit, or else µs.
        tau_is: "half" the spacing between π pulses (the default), the "full" spacing, or the
            "total" time 2Nτ.
        min_tau_us: The shortest τ to keep, in µs of half the spacing.
        max_tau_us: The longest τ to keep.
        combine: How two readouts a and b make the signal: "difference" a − b, "contrast"
            2(a − b)/(a + b) or "ratio" a/b. By default the difference, or for counts the contrast.
        counts: The signal's columns are photon counts, and get Poisson error bars.
        sheet: A workbook's sheet, by name or by number from 1, or a nested file's group.
        decimal: "." or ",", for a file whose numbers leave it open.

    Returns:
        The trace. Its points keep their order, and `Trace.notes` says what was decided.

    Raises:
        InputError: If the source cannot be read. One message lists every option that it needs.

    Example:
        >>> read_trace({"tau_ns": [500, 750], "signal": [0.9, 0.7]}, pulses=16, field_gauss=403)
        <Trace: 2 points, τ 0.5 to 0.75 µs, 16 pulses, 403 G>
    """
    keywords = {name: value for name, value in locals().items() if name != "source"}
    return _read_one(source, Options(**keywords), _NEEDED).trace()
