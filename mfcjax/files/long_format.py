"""A table in long format has a row per signal and time: one column names the signal, and another holds its value."""

import dataclasses
import itertools

from mfcjax.base.errors import InputError
from mfcjax.files import choice, names
from mfcjax.files.cells import MAX_COLUMNS, is_value, quote, rough_numbers, suffix
from mfcjax.files.names import Column
from mfcjax.files.request import Keys, Quantity
from mfcjax.files.table import TextTable

_LABEL = (
    r"^(\w+ )?(pid|signal|channel|kanal|sensor|parameter|variable|quantity|größe|metric|measurement|key|name|source"
    r"|quelle|id|vehicle|device)( name| id)?$"
)
_REMARK = rf"{names.UNIT}|phase|mode|state|status|operation|event|comment|note|remark"


def select(table: TextTable, quantity: Quantity, keys: Keys) -> tuple[TextTable, Keys]:
    """The rows of the one signal that is wanted, and the keys to read them with. Other tables pass unchanged."""
    found = _labels_and_values(table, quantity, keys)
    if found is None:
        return table, keys
    label, value = found
    signals = _signals(table, label, value)
    signal = _chosen(signals, label, value, quantity, keys)
    in_header = Column(0, value.name, tuple(text for text in value.unit_texts if text != value.suffix))
    units_of_all = in_header.slots or [unit.name for unit in in_header.mentioned]
    column = dataclasses.replace(signal, index=value.index).with_unit(*units_of_all)
    columns = [column if c == value else c for c in table.columns if c != label]

    note = f"Each row holds one signal, which {label.title} names."
    if others := [s.name for s in signals if s != signal]:
        note += f" Signals not used: {choice.listing(others)}."
    selected = dataclasses.replace(table.where(label, signal.name), columns=columns)
    return selected.noting(note), dataclasses.replace(keys, column=value.index + 1)


def _chosen(signals: list[Column], label: Column, value: Column, quantity: Quantity, keys: Keys) -> Column:
    """The signal that `column` names. If that names the column of all values, the signals' names must tell."""
    is_signal = str(keys.column) in (s.name for s in signals)
    if is_signal or (keys.column is not None and not _is_named(value, keys)):
        if not is_signal and str(keys.column).isdecimal():
            raise InputError(f"Each row holds one signal. Give column the name of one, as {label.title} has it.")
        offered = [s.name for s in signals if quantity.may_be_in(s)]
        return signals[choice.find("column", str(keys.column), [s.name for s in signals], offered)]
    if value.says(quantity.named) and len(signals) > 1 and not any(map(quantity.is_in, signals)):
        raise choice.ask(f"The rows hold several signals, which {label.title} names.", "column", signals)
    return choice.one_of(signals, quantity, "signal", alone=len(signals) == 1)


def unit_column(table: TextTable, column: Column) -> Column | None:
    """The column beside this one that gives its unit on every row."""
    beside = {c.index - column.index: c for c in table.columns if c.says(names.UNIT)}
    return beside.get(1) or (beside.get(-1) if column.says(names.VALUE) else None)


def _labels_and_values(table: TextTable, quantity: Quantity, keys: Keys) -> tuple[Column, Column] | None:
    clocks = choice.marked_as_time(table)
    others = [c for c in table.columns if c not in clocks and table.sampled(c) and not c.says(_REMARK)]
    texts = [c for c in others if not any(map(is_value, table.sampled(c)[:20]))]
    numeric = [c for c in others if c not in texts and not c.says(_LABEL)]
    likely = [c for c in numeric if _is_named(c, keys)] or [c for c in numeric if quantity.is_in(c)]
    value = next(iter(likely or [c for c in numeric if c.says(names.VALUE)] or numeric[-1:]), None)
    if value is None:
        return None
    is_plain = value.says(names.VALUE)
    naming = [] if value.says(quantity.named) else [c for c in texts if _names_it(table, c, quantity)]
    headed = [c for c in others if c.says(_LABEL) and not _is_a_channel(table, c)]
    if is_plain and (sure := naming + [c for c in headed if c in texts]):
        return sure[0], value
    # Where the headers leave it open, the rows tell.
    possible = [*naming, *headed, *texts] if is_plain else [*naming, *headed]
    return next(((label, value) for label in possible if _overlap(table, label, clocks or table.columns[:1])), None)


def _is_a_channel(table: TextTable, column: Column) -> bool:
    """A column named Sensor may hold a sensor's readings. Labels have neither a unit nor fractions."""
    return bool(column.slots) or bool((rough_numbers(table.sampled(column)) % 1).any())


def _names_it(table: TextTable, label: Column, quantity: Quantity) -> bool:
    return any(quantity.is_in(Column(0, text)) for text in set(table.sampled(label)))


def _is_named(column: Column, keys: Keys) -> bool:
    return keys.column is not None and str(keys.column).casefold() in (str(column.index + 1), column.name.casefold())


def _overlap(table: TextTable, label: Column, clocks: list[Column]) -> bool:
    """Whether the labels run side by side, unlike the phases of one signal: they take turns, or each starts anew."""
    labels, *times = (cells.texts for cells in table.read([label, *clocks]))
    changes = [i for i, (before, now) in enumerate(itertools.pairwise(labels), 1) if before != now]
    if 2 * len(set(labels)) > len(labels):
        return False
    takes_turns = len(changes) >= max(len(labels) / 8, len(set(labels)) + 1)
    return takes_turns or any(all(time[i] == time[0] for time in times) for i in changes)


def _signals(table: TextTable, label: Column, value: Column) -> list[Column]:
    """A column for each signal, with the unit of its first row."""
    beside = unit_column(table, value)
    read = table.read([label, dataclasses.replace(value, suffix=""), beside or label])
    signals: dict[str, Column] = {}
    for name, number, unit in zip(*(cells.texts for cells in read), strict=True):
        if name and name not in signals and is_value(number):
            if len(signals) == MAX_COLUMNS:
                raise InputError(
                    f"There are over {MAX_COLUMNS:,} signals, such as {quote(name)}. Keep the one you need."
                )
            column = Column(len(signals), name, suffix=suffix(number))
            signals[name] = column.with_unit(column.suffix, unit if beside else "")
    return list(signals.values())
