"""Keep the defects of one file apart, and give them names that are safe to use."""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from hmcjax.errors import FitWarning, InputError
from hmcjax.readers.cells import is_missing, shown
from hmcjax.readers.headers import Header
from hmcjax.readers.options import Options
from hmcjax.readers.questions import Blank, Question, option
from hmcjax.readers.table import Table, check_size

MAX_DEFECTS = 10_000
_LONGEST_NAME = 60
_DEFECT = re.compile(
    r"(defect|nv|nvcent(er|re)|(colou?r)?cent(er|re)|emitter|qubit)s?"
    r"((name|id|label|number|num|no|nr|index|idx|ind|list)s?|indices)?"
)
_NUMBERED_DEFECT = re.compile(r"(nv|defect)[\s_#-]?\d+", re.IGNORECASE)
_REPEAT = re.compile(r"(rep|repeat|repetition|run|scan|sweep|shot|pass|round|iter|average|avg)")


def names_defects(header: Header) -> bool:
    """Whether a heading is `defect`, `nv_id` or the like."""
    return bool(_DEFECT.fullmatch(header.key()))


def names_repeats(header: Header) -> bool:
    """Whether a heading is `run`, `repeat` or the like."""
    return any(_REPEAT.match(word) for word in header.words)


def check_count(name: str, defects: int) -> None:
    """Refuse a file of more than `MAX_DEFECTS`."""
    if defects > MAX_DEFECTS:
        raise InputError(f"{name} is past the limit of {MAX_DEFECTS:,} defects. Split the file.")


def _safe(label: str) -> str:
    text = "".join(c if c.isprintable() and c not in '/\\:*?"<>|' else "_" for c in label.strip())
    text = text.encode()[:_LONGEST_NAME].decode(errors="ignore").rstrip(". ")
    return f"_{text}" if is_missing(text) or text[0] in "=+-@.~" else text


def safe_names(labels: Iterable[str]) -> list[str]:
    """Names that are neither paths nor spreadsheet formulas, and differ in more than case."""
    names: dict[str, str] = {}
    for at, label in enumerate(labels, 1):
        name = _safe(label)
        while name.casefold() in names:
            name = f"{name}_{at}"
        names[name.casefold()] = name
    return list(names.values())


def _labels(table: Table, column: int) -> list[str]:
    """Each row's label. A workbook stores the label 7 as the number 7.0."""
    texts = table.texts(column)
    plain = {
        text: f"{float(text):.15g}" if re.fullmatch(r"-?\d\.\d{17}e[+-]\d+", text) else text
        for text in set(texts)
    }
    return [plain[text] for text in texts]


def _defect_column(table: Table, chosen: str | int | None) -> int | None:
    if chosen is not None:
        return None if str(chosen).lower() == "none" else table.find(chosen, "--defect-column")
    found = table.having(names_defects)
    if exact := [column for column in found if table.headers[column].key() == "defect"]:
        found = exact
    else:  # a column headed "NV" may be that centre's signal
        found = [c for c in found if 2 * len(set(table.texts(c))) <= table.lines.size]
    if len(found) > 1:
        raise table.ask(
            f"the defects could be named by any of {table.label(*found[:20])}. Choose with "
            f"{option('defect_column')}.",
            defect_column=Blank("COLUMN"),
        )
    return found[0] if found else None


def _side_by_side(table: Table) -> dict[str, Table]:
    """A table for each defect that heads its own columns, as in `tau, nv0, nv0_err, nv1`."""
    own: dict[str, list[int]] = {}
    shared: list[int] = []
    for column, header in enumerate(table.headers):
        found = _NUMBERED_DEFECT.match(header.text)
        (own.setdefault(found[0], []) if found else shared).append(column)
    if len(own) < 2:
        return {"": table}
    check_count(table.name, len(own))
    check_size(table.name, 0, 0, len(own) * len(shared) * table.lines.size)
    parts = (table.with_columns(sorted(shared + columns)) for columns in own.values())
    return dict(zip(safe_names(own), parts, strict=True))


def split(table: Table, options: Options) -> dict[str, Table]:
    """A table for each defect, in the file's order. A table that names none has the key ""."""
    column = _defect_column(table, options.defect_column)
    if column is None:
        is_open = (options.signal_column, options.defect_column, options.combine) == (None,) * 3
        return _side_by_side(table) if is_open else {"": table}
    labels = _labels(table, column)
    filled = [label for label in labels if not is_missing(label)]
    if not filled:
        return {"": table}
    if len(filled) < len(labels):
        # Merged cells name each defect once, on its first row.
        if is_missing(labels[0]) or len(set(filled)) < len(filled):
            row = next(at for at, label in enumerate(labels) if is_missing(label))
            raise table.error(f"{table.label(column)} names no defect. Fill it in.", row)
        table.warn(f"Rows with no {table.label(column)} were given to the defect above them.")
    rows: dict[str, list[int]] = {}
    current = labels[0]
    for row, label in enumerate(labels):
        current = current if is_missing(label) else label
        rows.setdefault(current, []).append(row)
    check_count(table.name, len(rows))
    names = safe_names(rows)
    return {n: table.part(own, without=column) for n, own in zip(names, rows.values(), strict=True)}


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:12]) + f", … {names[-1]}" * (len(names) > 12)


def which_defect(names: Sequence[str]) -> Question:
    """The question for a file of several defects."""
    return Question(
        f"it holds {len(names):,} defects ({_listed(names)}), which are never pooled. Choose one "
        f"with {option('defect')}, or fit them all with screen.",
        {"defect": names[0]},
    )


def choose(name: str, names: Sequence[str], wanted: str | int) -> str:
    """The one among a file's `names` that the user asks for."""
    for asked in (str(wanted), _safe(str(wanted))):
        for found in names:
            if found.casefold() == asked.casefold():
                return found
    has = f"It has {_listed(names)}." if any(names) else f"Leave out {option('defect')}."
    raise InputError(f"{name} has no defect named {shown(str(wanted))}. {has}")


def report_failures(read: Iterable[Table], failures: Mapping[str, InputError]) -> None:
    """Warn of each defect that could not be read. If none was `read`, raise the first error."""
    table = next(iter(read), None)
    if table is None:
        raise next(iter(failures.values()))
    for name, failure in failures.items():
        cause = str(failure).removeprefix(table.name).lstrip(":, ").partition("\n")[0]
        warnings.warn(f"{table.name}: Left out the defect {name}: {cause}", FitWarning, 2)


def refuse_pooling(table: Table, unused: Iterable[int], settings: Sequence[np.ndarray]) -> None:
    """Ask about a column that labels several sweeps over the same settings, as a name would."""
    point = np.unique(np.nan_to_num(np.column_stack(settings)), axis=0, return_inverse=True)[1]
    distinct, rows = int(point.max()) + 1, point.size
    if distinct < 3 or 4 * distinct > 3 * rows:
        return
    for column in unused:
        if names_repeats(table.headers[column]):
            continue
        labels = table.texts(column)
        count = len(set(labels))
        is_swept_once = len(set(zip(labels, point.ravel().tolist(), strict=True))) > 0.9 * rows
        if count > 1 and 3 * count <= rows and is_swept_once:
            raise table.ask(
                f"τ is swept again for each of the {count} values of {table.label(column)}. If "
                f"they are different defects, pass {option('defect_column', column + 1)}. If "
                f"they are repeats on one defect, pass {option('defect_column', 'none')}.",
                defect_column=column + 1,
            )
