"""Which part of a date such as 01/02/2024 is the day, and which the month."""

import re

import numpy as np

from mlmf_hpc.messages import Message
from mlmf_hpc.observations.options import ReadOptions
from mlmf_hpc.observations.text_table import TextColumn, TextTable
from mlmf_hpc.observations.times.stamps import ABSENT, Parts, assemble

# For each order, which of the written parts a, b and c is the year, the month and the day.
_ORDERS = {
    "dmy": {"year": "c", "month": "b", "day": "a"},
    "mdy": {"year": "c", "month": "a", "day": "b"},
    "ymd": {"year": "a", "month": "b", "day": "c"},
}
# How a column's name or unit may state each order.
_HINTS = {"dmy": r"dd?\W?mm?\W?(yy|jj)", "mdy": r"mm?\W?dd?\W?yy", "ymd": r"yy\W?mm?\W?dd?"}


def resolve_date_order(table: TextTable, column: TextColumn, parts: Parts, options: ReadOptions) -> Parts:
    """Give a, b and c their meanings: by --date-order, by a format in the header, or by the only valid order."""
    has_full_years = parts["c"].max() >= 100
    orders = _possible_orders(column, has_full_years, options)
    times = {order: assemble(_read_in_order(parts, order)) for order in orders}
    invalid_count = {order: int(np.isnat(times[order]).sum()) for order in orders}
    best = min(orders, key=lambda order: invalid_count[order])
    valid_orders = [order for order in orders if not invalid_count[order]]
    rivals = [order for order in valid_orders if (times[order] != times[best]).any()]
    if rivals and has_full_years and "dmy" in valid_orders and _is_day_first_by_custom(column):
        best = "dmy"
        table.warnings.append(
            Message("the dates in {name} are read with the day first; if not so, give {--date-order}", name=column.name)
        )
    elif rivals:
        row = int((times[rivals[0]] != times[best]).argmax())
        choices = [
            Message("{--date-order} {order} ({date})", order=order, date=str(times[order][row])[:10])
            for order in (best, *rivals)
        ]
        raise table.cell_error(
            column, column.codes[row], "can be read in more than one order; give " + Message.joined(" or ", choices)
        )
    table.read_as["date_order"] = best
    return _read_in_order(parts, best)


def _possible_orders(column: TextColumn, has_full_years: bool, options: ReadOptions) -> list[str]:
    if options.date_order:
        return [options.date_order]
    name_and_unit = f"{column.name} {column.unit}".lower()
    for order, hint in _HINTS.items():
        if re.search(hint, name_and_unit):
            return [order]
    if has_full_years:
        return ["dmy", "mdy"]
    return list(_ORDERS)


def _read_in_order(parts: Parts, order: str) -> Parts:
    """Rows whose dates are written in some other form keep their parts."""
    is_ambiguous = parts["a"] != ABSENT
    resolved = dict(parts)
    for part, written in _ORDERS[order].items():
        resolved[part] = np.where(is_ambiguous, parts[written], parts.get(part, ABSENT))
    return resolved


def _is_day_first_by_custom(column: TextColumn) -> bool:
    """Dates with points, and those under a name in one of these languages, have the day first."""
    has_points = "." in column.words[0][:3]
    return has_points or bool(re.search("datum|fecha|^dat[ao]$", column.name, re.IGNORECASE))
