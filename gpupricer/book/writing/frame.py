"""Results as a DataFrame."""

from collections.abc import Iterable
from typing import Any

from gpupricer.book.writing.columns import flat_columns
from gpupricer.result import Result


def to_frame(results: Iterable[Result], confidence: float = 0.95) -> Any:
    """Results as a pandas DataFrame, with the columns of the CSV output. Needs pandas.

    The results of a DataFrame have its index, so that a column of theirs can be assigned to it.
    """
    import pandas

    listed = list(results)
    frame = pandas.DataFrame(flat_columns(listed, confidence))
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
