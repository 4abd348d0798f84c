"""Results as a DataFrame."""

from collections.abc import Iterable
from typing import Any

from gpupricer.book.writing.columns import flat_columns, with_bias_carried
from gpupricer.errors import InputError, shown
from gpupricer.result import Result, Results


def to_frame(results: Iterable[Result] | Result, confidence: float = 0.95, *, bias: bool = False) -> Any:
    """Results as a pandas DataFrame, with the columns of the CSV output, and `bias` if it is asked for. Needs pandas.

    The results of a DataFrame have its index, so that a column of theirs can be assigned to it.
    """
    import pandas

    listed = list(results) if isinstance(results, Iterable) else [results]
    if not all(isinstance(result, Result) for result in listed):
        raise InputError(f"results = {shown(results)} are not results: give what price or price_book returned")
    table = Results.of(listed)
    frame = pandas.DataFrame(flat_columns(with_bias_carried(table) if bias else table, confidence))
    labels = [result.frame_label for result in listed if result.frame_label]
    if len(labels) < len(listed) or len({len(names) for names, _ in labels}) != 1:
        return frame
    names, values = labels[0][0], [value for _, value in labels]
    if len(names) > 1:
        frame.index = pandas.MultiIndex.from_tuples(values, names=names)
    else:
        # Pandas refuses to sort, group or merge by a name that is both the index's and a column's.
        frame.index = pandas.Index(values, name=None if names[0] in frame.columns else names[0], tupleize_cols=False)
    return frame
