"""Find τ and the signal among the arrays of a nested file, and lay them out as a table."""

from collections import Counter

import numpy as np

from hmcjax.errors import InputError
from hmcjax.readers import defects, keys
from hmcjax.readers.arrays import table_from_columns, table_from_object
from hmcjax.readers.conditions import setting_of
from hmcjax.readers.delays import TAU_HEADINGS
from hmcjax.readers.headers import ERROR_WORDS, MICROSECONDS, Header
from hmcjax.readers.keys import Entry
from hmcjax.readers.options import Options
from hmcjax.readers.questions import Blank, MissingOptions, Question, option
from hmcjax.readers.readout import is_noise
from hmcjax.readers.sweeps import may_count_pulses
from hmcjax.readers.table import Table, check_size
from hmcjax.readers.tree import Arrays

_MOST_CANDIDATES = 200
_PLAIN_NAMES = {"columns", "column", "header", "headers", "columnnames", "colnames", "colheaders"}


def _ask(arrays: Arrays, cause: str, **options: object) -> MissingOptions:
    return MissingOptions.of(arrays.name, [Question(cause, options)], arrays.listing)


def _listed(entries: list[Entry]) -> str:
    return ", ".join(repr(entry.key) for entry in entries[:20])


def _entries(arrays: Arrays, group: str | int | None) -> list[Entry]:
    """The entries in the group that the user has chosen, with the single values outside it."""
    entries = keys.entries_of(arrays)
    if group is None:
        return entries
    start = f"{str(group).strip('/')}/".casefold()
    inside = [entry for entry in entries if f"{entry.key}/".casefold().startswith(start)]
    if not inside:
        raise InputError(f"{arrays.name} has no group or array {group!r}. {arrays.listing}")
    above = (entry for entry in entries if not entry.values.ndim and "/" not in entry.key)
    return inside + [entry for entry in above if f"{entry.key}/".casefold() != start]


def _table(arrays: Arrays, columns: list[Entry]) -> Table:
    table = table_from_columns(arrays.name, [""] * len(columns), [c.values for c in columns])
    table.headers = [column.header for column in columns]
    table.remarks = {at for at, column in enumerate(columns) if not column.values.ndim}
    table.contents = arrays.listing
    return table


def _matrix_table(arrays: Arrays, entries: list[Entry]) -> Table:
    """The table of a file whose columns stand side by side in one array."""
    matrices = [entry for entry in entries if entry.is_series and entry.values.ndim == 2]
    if len(matrices) > 1:
        raise _ask(
            arrays,
            f"the table could be any of {_listed(matrices)}. Choose with {option('sheet')}.",
            sheet=Blank("KEY"),
        )
    if not matrices:
        raise InputError(
            f"{arrays.name}: no two arrays of numbers have an equal length, as the columns of a "
            f"table do. {arrays.listing} Save each as an array of real numbers. A signal may "
            "have two dimensions, (defect, τ), and must be summed over any others."
        )
    table = table_from_object(arrays.name, matrices[0].values)
    for entry in entries:
        if entry.header.key() in _PLAIN_NAMES and entry.values.shape == (len(table.headers),):
            table.headers = [Header.of(str(text)) for text in entry.values]
    singles = _nearest([e for e in entries if _is_remark(e)], matrices[0])
    table.remarks = set(range(len(table.columns), len(table.columns) + len(singles)))
    table.headers += [entry.header for entry in singles]
    table.columns += [np.full(table.lines.size, entry.values) for entry in singles]
    table.contents = arrays.listing
    return table


def plain_table(arrays: Arrays, group: str | int | None) -> Table:
    """The arrays of the commonest length, as the columns of a table of sites or spins."""
    entries = _entries(arrays, group)
    lengths = Counter(entry.values.size for entry in entries if entry.values.ndim == 1)
    length, count = max(lengths.items(), key=lambda item: item[::-1], default=(1, len(entries)))
    if count < 2 or not (lengths or all(entry.values.ndim == 0 for entry in entries)):
        return _matrix_table(arrays, entries)
    return _table(arrays, [entry for entry in entries if entry.values.shape in ((), (length,))])


def _is_remark(entry: Entry) -> bool:
    is_number = entry.values.ndim == 0 and entry.values.dtype.kind == "f"
    return is_number and bool(setting_of(entry.header)) and bool(np.isfinite(entry.values))


def _nearest(entries: list[Entry], anchor: Entry) -> list[Entry]:
    """Of the entries with one meaning, those in the groups nearest to `anchor`, without copies."""
    kinds: dict[object, list[Entry]] = {}
    for entry in entries:
        meaning = setting_of(entry.header) or entry.header.words or entry.key
        kinds.setdefault(meaning, []).append(entry)
    kept = []
    for kind in kinds.values():
        ranks = [(entry.shares(anchor), -entry.key.count("/")) for entry in kind]
        top = max(ranks)
        near = [entry for entry, rank in zip(kind, ranks, strict=True) if rank == top]
        if all(np.array_equal(entry.values, near[0].values) for entry in near[1:]):
            near = near[:1]
        # Two values for one setting settle nothing, so the user is asked for it.
        kept += near if len(near) == 1 else [entry for entry in near if entry.values.ndim]
    return kept


def _chosen(arrays: Arrays, entries: list[Entry], choice: object, name: str) -> list[Entry]:
    """The arrays that an option names. A number is left to count the table's columns."""
    if choice is None or str(choice).lower() == "none":
        return []
    if isinstance(choice, str) and not keys.matching(entries, choice):
        choice = choice.split(",")
    found = []
    for wanted in choice if isinstance(choice, list | tuple) else [choice]:
        if not str(wanted).strip().isdecimal():
            if not (own := [entry for entry in keys.matching(entries, wanted) if entry.is_series]):
                raise InputError(
                    f"{arrays.name}: {option(name)} names {wanted!r}, which is no array of "
                    f"numbers in one or two dimensions. {arrays.listing}"
                )
            found += own
    return found


def _fits(entry: Entry, axis: Entry) -> bool:
    """Whether an array has a value for each τ of `axis`."""
    if axis.values.ndim == 2:
        return entry.values.shape == axis.values.shape
    if entry.dims and axis.dims and axis.dims[0] not in entry.dims:
        return False
    return axis.values.size in entry.values.shape


def _rises(entry: Entry) -> bool:
    values = entry.values
    return values.ndim == 1 and values.dtype.kind == "f" and bool((values[1:] > values[:-1]).all())


def _find_axis(
    arrays: Arrays, series: list[Entry], signals: list[Entry], options: Options
) -> Entry | None:
    """What was swept: τ, or the number of pulses. None if no array goes with another."""
    partners = (signals or series)[:_MOST_CANDIDATES]
    pool = _chosen(arrays, series, options.tau_column, "tau_column")
    tiers = [pool]
    if not pool:
        named = {entry.key for entry in signals}
        pool = [e for e in series if e.key not in named and not e.header.says(ERROR_WORDS)]
        tests = (*TAU_HEADINGS, may_count_pulses, lambda header: header.key() == "x")
        tiers = [[entry for entry in pool if test(entry.header)] for test in tests]
        tiers.append([e for e in pool if _rises(e) and not defects.names_defects(e.header)])
        if len({entry.values.shape for entry in series}) == 1 and series[0].values.ndim == 1:
            tiers[-1] = series[:1]  # a plain table, whose columns are told apart as a text's are
    for tier in tiers:
        fitting = [
            axis
            for axis in tier[:_MOST_CANDIDATES]
            if any(other is not axis and _fits(other, axis) for other in partners)
        ]
        depths = [max(axis.shares(other) for other in partners) for axis in fitting]
        if options.signal_column is not None:
            fitting = [a for a, depth in zip(fitting, depths, strict=True) if depth == max(depths)]
        if any(not np.array_equal(axis.values, fitting[0].values) for axis in fitting[1:]):
            raise _ask(
                arrays,
                f"τ could be any of {_listed(fitting)}. Choose with {option('tau_column')}.",
                tau_column=Blank("KEY"),
            )
        if fitting:
            return fitting[0]
    return None


def _is_turned(arrays: Arrays, signal: Entry, axis: Entry) -> bool:
    """Whether an array is by (τ, defect), and not by (defect, τ)."""
    if axis.values.ndim == 2:
        tau = axis.values
        down, across = (tau[1:] > tau[:-1]).mean(), (tau[:, 1:] > tau[:, :-1]).mean()
        return bool(down > across)
    if signal.dims and axis.dims:
        return signal.dims[0] == axis.dims[0]
    rows, columns = signal.values.shape
    if rows != columns:
        return rows == axis.values.size
    raise InputError(
        f"{arrays.name}: {signal.key!r} is square, so either of its dimensions could be τ. Save "
        "it with named dimensions (netCDF), or as a table with a column headed defect."
    )


def _defect_names(entries: list[Entry], count: int, dim: str, chosen: list[Entry]) -> list[str]:
    fitting = [entry for entry in entries if entry.values.shape == (count,)]
    texts = [entry for entry in fitting if entry.values.dtype.kind == "O"]
    for found in (
        [entry for entry in chosen if entry.values.shape == (count,)],
        [entry for entry in fitting if entry.key.split("/")[-1] == dim],
        [entry for entry in texts if defects.names_defects(entry.header)],
        [entry for entry in texts if entry.header.says(keys.NAME_KEYS)],
        [e for e in fitting if defects.names_defects(e.header) or e.header.says(keys.NAME_KEYS)],
        [entry for entry in texts if len(texts) == 1 and len(set(entry.values)) == count],
    ):
        if found:
            return defects.safe_names(map(keys.label_of, found[0].values.tolist()))
    return [str(number) for number in range(1, count + 1)]


def _stacked(
    arrays: Arrays, entries: list[Entry], columns: list[Entry], signal: Entry, options: Options
) -> Table:
    """Arrays by (defect, τ) as one long table, with a column that names each row's defect."""
    axis = columns[0]
    turned = _is_turned(arrays, signal, axis)
    count, length = signal.values.shape[:: -1 if turned else 1]
    dim = signal.dims[turned] if signal.dims else ""
    defects.check_count(arrays.name, count)
    check_size(arrays.name, count * length, 0, count * length * len(columns))

    def by_defect(entry: Entry) -> np.ndarray:
        flip = entry.values.ndim == 2 and _is_turned(arrays, entry, axis)
        return entry.values.T if flip else entry.values

    if count == 2 and options.combine is not None and "," not in str(options.signal_column):
        halves = [  # two readouts, and not two defects
            entry._replace(header=Header.of(f"{entry.header.text} {at + 1}"), values=row)
            for entry in columns[1:]
            if entry.values.ndim == 2
            for at, row in enumerate(by_defect(entry))
        ]
        return _table(arrays, [entry for entry in columns if entry.values.ndim < 2] + halves)
    own = [
        e for e in entries if e.is_series and e.values.shape == (count,) and setting_of(e.header)
    ]
    own = [entry for entry in _nearest(own, signal) if count != length or entry.dims == (dim,)]
    replaced = {setting_of(entry.header) for entry in own}
    laid = [
        entry._replace(values=np.broadcast_to(by_defect(entry), (count, length)).ravel())
        if entry.values.ndim
        else entry
        for entry in columns
        if setting_of(entry.header) not in replaced
        and (entry.values.ndim < 2 or sorted(entry.values.shape) == sorted((count, length)))
    ]
    laid += [entry._replace(values=entry.values.repeat(length)) for entry in own]
    if not (setting_of(Header.of(dim)) or defects.names_repeats(Header.of(dim))):
        chosen = keys.matching(entries, options.defect_column) if options.defect_column else []
        names = np.array(_defect_names(entries, count, dim, chosen), object).repeat(length)
        header = chosen[0].header if chosen else Header.of("defect")
        laid.append(Entry("defect", header, names))
    table = _table(arrays, laid)
    table.lines, table.line_word = np.tile(np.arange(1, length + 1), count), "point"
    return table


def _trace_table(arrays: Arrays, entries: list[Entry], options: Options) -> Table:
    series = [entry for entry in entries if entry.is_series]
    chosen = _chosen(arrays, series, options.signal_column, "signal_column")
    axis = _find_axis(
        arrays, series, chosen or keys.likely_signals(series, options.counts), options
    )
    if axis is None and not chosen and not any(entry.values.ndim == 2 for entry in series):
        axis = _find_axis(arrays, series, [], options)
    if axis is None:
        return _matrix_table(arrays, chosen or entries)

    bars = _chosen(arrays, series, options.noise_column, "noise_column")
    asked = _nearest([entry for entry in chosen + bars if _fits(entry, axis)], axis)
    taken = {axis.key, *(entry.key for entry in asked)}
    others = [
        entry
        for entry in entries
        if entry.key not in taken
        and (entry.values.shape == axis.values.shape or (entry.is_series and _fits(entry, axis)))
        and entry.header.words != (axis.header.words or None)
    ]
    signals = [entry for entry in asked if any(entry is own for own in chosen)]
    if not signals:
        # What stands beside τ goes with it, and another group's arrays only if there is none.
        signals = keys.likely_signals(others, options.counts)
        if not signals and (unread := keys.unread_signals(arrays)):
            raise _ask(
                arrays,
                f"{unread[0]!r} cannot be read as the signal, which must be real numbers by τ or "
                f"by (defect, τ). Save it so, or choose another with {option('signal_column')}.",
                signal_column=Blank("KEY"),
            )
        signals = signals or [e for e in others if e.is_series and not is_noise(e.header)]
        depth = max((entry.shares(axis) for entry in signals), default=0)
        far = {entry.key for entry in signals if entry.shares(axis) < depth}
        signals, others = ([e for e in some if e.key not in far] for some in (signals, others))
    if len({tuple(sorted(entry.values.shape)) for entry in signals}) > 1:
        raise _ask(
            arrays,
            f"the signal could be any of {_listed(signals)}. Choose with "
            f"{option('signal_column')}.",
            signal_column=Blank("KEY"),
        )
    signal = signals[0] if signals else axis
    candidates = {entry.key for entry in signals}
    singles = [entry for entry in entries if _is_remark(entry)]
    if may_count_pulses(axis.header) and options.tau_us is None:
        singles += [e for e in entries if not e.values.ndim and e.header.key(MICROSECONDS) == "tau"]
    rest = _nearest([e for e in others + singles if e.key not in candidates], signal)
    kept = ({entry.key for entry in asked + rest} | candidates) - {axis.key}
    columns = [axis, *(entry for entry in entries if entry.key in kept)]
    if signal.values.ndim == 2:
        return _stacked(arrays, entries, columns, signal, options)
    table = _table(arrays, [column for column in columns if column.values.ndim < 2])
    if ignored := [column for column in columns if column.values.ndim == 2]:
        table.warn(f"Ignored {_listed(ignored)}, of another shape than the signal's.")
    return table


def trace_tables(arrays: Arrays, options: Options) -> dict[str, Table]:
    """A table for each defect that has a group of its own, or else one under the key ""."""
    entries = _entries(arrays, options.sheet)
    signals = _chosen(arrays, entries, options.signal_column, "signal_column")
    times = _chosen(arrays, entries, options.tau_column, "tau_column")
    if not signals:
        signals = keys.likely_signals(entries, options.counts)
        if len(times) == 1 and signals:
            depth = max(entry.shares(times[0]) for entry in signals)
            signals = [entry for entry in signals if entry.shares(times[0]) == depth]
    groups = keys.by_defect(arrays.name, entries, signals or times)
    tables, failures, cells = {}, {}, 0
    for name, own in groups.items():
        try:
            tables[name] = table = _trace_table(arrays, own, options)
        except InputError as error:
            failures[name] = error
            continue
        table.warned = next(iter(tables.values())).warned
        check_size(arrays.name, 0, 0, cells := cells + table.lines.size * len(table.columns))
    defects.report_failures(tables.values(), failures)
    return tables
