"""Reads pandas, Polars and Arrow tables, lazy or not, and Parquet files."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

from gpupricer.book.reading.decoding import check_rows, check_size
from gpupricer.book.reading.tables import Table, is_filled
from gpupricer.errors import InputError, check_installed
from gpupricer.result import FrameLabel

# How a lazy frame is made real: in Polars, in Dask, and as an Arrow dataset or stream.
_COLLECTORS = ("collect", "compute", "to_table", "read_all")


def from_frame(frame: Any) -> Table | None:
    """None for what is not a frame. Methods are looked up on the class, since a column may have any name."""
    if collector := next((name for name in _COLLECTORS if hasattr(type(frame), name)), None):
        frame = getattr(frame, collector)()
    if not hasattr(frame, "columns"):
        return None
    check_rows(len(frame))
    if hasattr(type(frame), "isna"):
        return _from_pandas(frame)
    if hasattr(type(frame), "column_names"):
        return _from_arrow(frame)
    return _table(frame.columns, [frame[name].to_list() for name in frame.columns])


def from_parquet(data: bytes) -> Table:
    check_installed("pyarrow", "parquet", "reading Parquet", "save as CSV")
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
        check_rows(file.metadata.num_rows)
        check_size(sum(file.metadata.row_group(group).total_byte_size for group in range(file.num_row_groups)))
        return _from_arrow(file.read())
    except InputError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise InputError(
            f"the book is not a readable Parquet file ({type(error).__name__}): save it again, or as CSV"
        ) from None


def _from_arrow(table: Any) -> Table:
    index = [name for name in (table.schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(name, str)]
    return _table(table.column_names, [column.to_pylist() for column in table.columns], index)


def _from_pandas(frame: Any) -> Table:
    def cells(column: Any) -> list[Any]:
        listed: list[Any] = column.tolist()
        for position in column.isna().to_numpy().nonzero()[0]:
            listed[position] = None
        return listed

    names = tuple(frame.index.names)
    levels = {
        name: cells(frame.index.get_level_values(level).to_series())
        for level, name in enumerate(names)
        if name is not None and name not in frame.columns
    }
    columns = [*levels.values(), *(cells(column) for _, column in frame.items())]
    labels = [(names, label) for label in frame.index.tolist()]
    return _table([*levels, *frame.columns], columns, list(map(str, levels)), labels)


def _table(
    names: Sequence[Any], columns: list[list[Any]], index: Sequence[str] = (), labels: Sequence[FrameLabel] = ()
) -> Table:
    """The table without its empty rows."""
    filled = [any(map(is_filled, row)) for row in zip(*columns, strict=True)]
    return Table(
        [str(name).strip() for name in names],
        [list(compress(column, filled)) for column in columns],
        list(compress(range(1, len(filled) + 1), filled)),
        index_headings=[name.strip() for name in index],
        labels=list(compress(labels, filled)),
    )
