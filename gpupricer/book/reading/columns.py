"""Decides what each column of a table is for: a field, something to carry through, or a fault."""

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

from gpupricer.book.reading.cells import Dialect, is_absent, read_value
from gpupricer.book.reading.headings import Meaning, guess_field, letters, meaning_of, unit_for, words_of
from gpupricer.book.reading.options import MOST_NAMED, ReadOptions
from gpupricer.book.reading.sizing import holds_sides, is_signed_units, sizing_field
from gpupricer.book.reading.tables import Table, Unusable, is_filled
from gpupricer.book.vocabulary import CARRIED, FIELDS, SHADOWABLE, SIDES, SIZES, field_name, side_word
from gpupricer.errors import InputError, shown

# How pandas heads the row numbers that it writes.
_ROW_NUMBERS = re.compile(r"|Unnamed: 0(\.[0-9]+)*|index|level_0")
_TWO_WAYS = frozenset({"maturity", "expiry"})


class Column(NamedTuple):
    heading: str
    cells: Sequence[Any]
    unit: str = ""


class Columns(NamedTuple):
    fields: dict[str, Column]
    # The cells to carry into the results, by the name that they have there.
    carried: dict[str, Sequence[Any]]
    # The fields whose columns are also kept.
    kept: frozenset[str]
    warnings: list[str]


def sort_columns(
    table: Table, options: ReadOptions, kept: Mapping[str, bool], own: Collection[str], supplied: Collection[str]
) -> Columns:
    """`own` are further fields, of the user's own products, and `supplied` those that flags give."""
    columns, faults = _headed(table, kept)
    fields: dict[str, Column] = {}
    claimed = {options.field_of(heading) for heading in columns if options.renamed(heading)}
    displaced, unused = [], []
    # An index comes last, since it gives way to the columns. So does a kept column that may size the position.
    for heading in sorted(columns, key=lambda each: (each in table.index_headings, _gives_way(each, kept))):
        renamed = options.renamed(heading)
        name = renamed or heading
        meaning = Meaning(name) if name in own else meaning_of(name)
        is_outright = bool(renamed) or name in own or field_name(heading) in FIELDS
        if meaning and meaning.field == "quantity" and not is_outright and holds_sides(columns[heading]):
            meaning = Meaning("side")
        if meaning and not renamed and meaning.field in claimed:
            displaced.append(heading)
        elif meaning and _gives_way(heading, kept) and not renamed and name not in own:
            if meaning.field in fields or not _has_any_readable(meaning.field, columns[heading]):
                unused.append(heading)
            else:
                fields[meaning.field] = Column(heading, columns[heading])
        elif meaning is None or (not is_outright and (kept.get(heading) or not _has_any(columns[heading]))):
            unused.append(heading)
        elif is_outright or heading not in table.index_headings or meaning.field not in fields:
            column = Column(heading, columns[heading], meaning.unit)
            earlier = fields.get(meaning.field)
            fields[meaning.field] = _joined(meaning.field, earlier, column, table.has_header) if earlier else column
    if table.has_header and _TWO_WAYS.isdisjoint(supplied):
        _check_one_way(fields, kept)

    taken = _taken(fields, unused, supplied)
    strays = {
        options.renamed(heading) or heading: columns[heading]
        for heading in unused
        if heading not in kept and _has_any(columns[heading])
        if heading not in table.index_headings or guess_field(heading, taken) or sizing_field(heading, columns[heading])
    }
    if strays:
        # With no Heston trade about, these are Greeks, and one message should name all that there is to keep.
        greeks = [fields[name] for name in ("theta", "rho") if name in fields and "v0" not in taken]
        strays |= {column.heading: column.cells for column in greeks if column.heading not in kept}
        faults["unknown columns"] = _unknown(strays, taken, table.has_header)
    carried = {
        heading if heading in displaced else _carried_name(heading, options): columns[heading]
        for heading in (*kept, *displaced)
        if heading in columns
    }
    lookalikes = [
        heading
        for heading in kept
        if heading in unused and not options.renamed(heading) and not _gives_way(heading, kept)
    ]
    return Columns(
        fields | {name: Column(name, cells) for name, cells in faults.items()},
        carried,
        frozenset(field for field, column in fields.items() if column.heading in kept),
        [warning for heading in lookalikes if (warning := _lookalike(heading, fields, taken))],
    )


def _gives_way(heading: str, kept: Collection[str]) -> bool:
    """Whether it is a kept column that sizes or signs the position, which it does unless another column does."""
    meaning = heading in kept and field_name(heading) != "quantity" and meaning_of(heading)
    return bool(meaning and meaning.field in SIZES)


def _has_any_readable(field: str, cells: Sequence[Any]) -> bool:
    for cell in cells:
        with suppress(InputError):
            if side_word(cell) in SIDES if field == "side" else read_value(field, cell, Dialect()):
                return not is_absent(cell)
    return False


def _check_one_way(fields: Mapping[str, Column], kept: Collection[str]) -> None:
    """A chain often has days to expiry beside the date, which would fail every row."""
    both = [fields[name] for name in sorted(_TWO_WAYS) if name in fields and fields[name].heading not in kept]
    is_usual = any(field_name(column.heading) not in FIELDS for column in both)
    if len(both) == 2 and is_usual and not any(is_absent(cell) for column in both for cell in column.cells):
        raise InputError(
            f"{shown(both[0].heading)} and {shown(both[1].heading)} both give the time to expiry: "
            "remove one, or name it in --keep (keep=)"
        )


def _taken(fields: Mapping[str, Column], unused: Sequence[str], supplied: Collection[str]) -> frozenset[str]:
    """The fields that are surely given, so that no unknown heading can be meant as one of them."""
    taken = {*fields, *supplied}
    # Beside an implied vol under any heading, Vol may be volume.
    is_implied = any(words_of(heading) & {"iv", "implied"} for heading in unused)
    if is_implied and "vol" not in supplied and "vol" in fields and letters(fields["vol"].heading) == "vol":
        taken.remove("vol")
    return frozenset(taken | _TWO_WAYS if taken & _TWO_WAYS else taken)


def _has_any(cells: Sequence[Any]) -> bool:
    return not all(map(is_absent, cells))


def _headed(table: Table, kept: Collection[str]) -> tuple[dict[str, Sequence[Any]], dict[str, Sequence[Any]]]:
    """The columns by heading, less any row numbers, and the faults of the columns that have no heading."""
    columns: dict[str, Sequence[Any]] = {}
    faults: dict[str, Sequence[Any]] = {}
    for number, (heading, cells) in enumerate(zip(table.headings, table.columns, strict=True), 1):
        may_count = not columns and heading not in kept and _ROW_NUMBERS.fullmatch(heading)
        if may_count and all(str(cell).strip().isdecimal() for cell in cells):
            continue
        if heading in columns:
            raise InputError(
                f"the book has two columns named {shown(heading)}: remove one. "
                "Calls and puts that lie side by side each need a row of their own"
            )
        if heading:
            columns[heading] = cells
        elif any(map(is_filled, cells)):
            reason = f"in column {number} has no heading: name its column, or quote a value that holds the separator"
            faults[f"column {number}"] = [Unusable(f"{shown(c)} {reason}") if is_filled(c) else None for c in cells]
    return columns, faults


def _joined(field: str, first: Column, second: Column, has_header: bool) -> Column:
    """Records may differ in what they call a field, so long as none gives it twice."""
    # But for a size, a field's own name may be there by chance, as Vol is for volume. The example is then the other.
    likelier = first if (field_name(second.heading) == field) != (field in SIZES) else second
    fault = (
        f"the book has two columns for {field}, {shown(first.heading)} and {shown(second.heading)}: "
        f'remove one, or choose, as in --rename "{likelier.heading}={Meaning(field, likelier.unit)}" (rename=)'
    )
    if has_header or first.unit != second.unit:
        raise InputError(fault)
    pairs = zip(first.cells, second.cells, strict=True)
    return first._replace(cells=[b if is_absent(a) else a if is_absent(b) else Unusable(fault) for a, b in pairs])


def _carried_name(heading: str, options: ReadOptions) -> str:
    if renamed := options.renamed(heading):
        return heading if meaning_of(renamed) else renamed
    return heading if field_name(heading) in (*CARRIED, *SHADOWABLE) else field_name(heading)


def _lookalike(heading: str, fields: Mapping[str, Column], taken: Collection[str]) -> str | None:
    meaning = meaning_of(heading)
    if not (field := meaning.field if meaning else guess_field(heading, taken)):
        return None
    warning = f"{shown(heading)} looks like {field}, but it is only kept"
    if field in fields:
        warning += f", and {field} is taken from {shown(fields[field].heading)}"
    elif field in taken:
        return f"{warning}, since that is given another way"
    return (
        f'{warning}: to use it, pass --rename "{heading}={meaning}" (rename=)'
        if meaning
        else f"{warning}: {_mend(heading, field, ())}"
    )


def _unknown(strays: Mapping[str, Sequence[Any]], taken: frozenset[str], has_header: bool) -> list[Unusable | None]:
    """For each row, the fault of having cells in unknown columns. If no row escapes it, it is the header's."""
    sizing = tuple((heading, field) for heading, cells in strays.items() if (field := sizing_field(heading, cells)))
    filled = [
        tuple(heading for heading, cell in zip(strays, row, strict=True) if not is_absent(cell))
        for row in zip(*strays.values(), strict=True)
    ]
    if has_header and all(filled):
        raise InputError(_unknown_message(tuple(strays), taken, sizing))
    return [Unusable(_unknown_message(headings, taken, sizing)) if headings else None for headings in filled]


@lru_cache(maxsize=256)
def _unknown_message(headings: tuple[str, ...], taken: frozenset[str], sizing: tuple[tuple[str, str], ...]) -> str:
    """Keeping is advised only for what resembles no field, since a kept column plays no part in a price or a total."""
    guesses = {heading: field for heading, field in sizing if heading in headings}
    for heading in headings[:MOST_NAMED]:
        if heading not in guesses and (field := guess_field(heading, {*taken, *guesses.values()})):
            guesses[heading] = field
    faults = [f"{shown(heading)} is not a field: {_mend(heading, field, taken)}" for heading, field in guesses.items()]
    others = [heading for heading in headings if heading not in guesses]
    if len(others) == 1:
        faults.append(f"{shown(others[0])} is not a field: remove it, or carry it through with --keep (keep=)")
    elif others:
        names = ",".join(heading[:80] if heading.isprintable() else shown(heading) for heading in others[:MOST_NAMED])
        faults.append(f'{len(others)} columns are not fields: remove them, or carry them through with --keep "{names}"')
    return "; ".join(faults)


def _mend(heading: str, field: str, taken: Collection[str]) -> str:
    if field in taken:
        return f"{field} is given already, so work it into that, or if it changes no position name it in --keep (keep=)"
    if field == "quantity" and not is_signed_units(heading):
        return "work out the units held, negative if short, in one column named quantity"
    if (unit := unit_for(heading, field)) is None:
        return f"{field} cannot be a percentage, so work it out, in a column named {field}"
    new = Meaning("maturity" if unit in ("D", "W", "M") else field, unit)
    question = f"is it {FIELDS[field].description.partition(';')[0]}" if field in SIZES else f"did you mean {field}"
    return f'{question}? Then pass --rename "{heading[:80]}={new}" (rename=)'
