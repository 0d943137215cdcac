"""Numbers as people and spreadsheets write them."""

import re

_MISSING = {
    *("", "nan", "-nan", "+nan", "nan(ind)", "-nan(ind)", "na", "n/a", "n.a.", "<na>", "null"),
    *("none", "missing", "-", "--", "---", "–", "—", "?", ".", "inf", "+inf", "-inf", "infinity"),
    *("-infinity", "∞", "1.#qnan", "-1.#ind"),
    *("#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!"),
}
_SIGNS = str.maketrans("−–DdE’０１２３４５６７８９＋－．，", "--eee'0123456789+-.,")
_SPACED = re.compile(r"[+-]?\d{1,3}(?:[\s']\d{3})+(?:[.,]\d*)?")


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    mark, grouped = re.escape(decimal), rf"[1-9]\d{{0,2}}(?:{re.escape(thousands)}\d{{3}})+"
    ungrouped = rf"(?:\d+(?:{mark}\d*)?|{mark}\d+)(?:e[+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{ungrouped}|{grouped}(?:{mark}\d*)?)")


_WITH_POINT, _WITH_COMMA = _grammar(".", ","), _grammar(",", ".")


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def readings(cell: str) -> dict[str, float]:
    """The cell's value for each decimal mark under which it is a number: `1,234` has two."""
    cell = cell.translate(_SIGNS).removeprefix("'")
    if _SPACED.fullmatch(cell):
        cell = re.sub(r"[\s']", "", cell)
    values = {}
    if _WITH_POINT.fullmatch(cell):
        values["."] = float(cell.replace(",", ""))
    if _WITH_COMMA.fullmatch(cell) and not cell.endswith(","):
        values[","] = float(cell.replace(".", "").replace(",", "."))
    return values


def is_number(cell: str) -> bool:
    return bool(readings(cell))


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def shown(cell: str) -> str:
    """A cell quoted for a message, cut short and with control characters escaped."""
    return repr(cell if len(cell) <= 40 else cell[:39] + "…")
