"""Results as a DataFrame."""

from collections.abc import Iterable
from typing import Any

from gpupricer.book.writing import flat_columns
from gpupricer.result import Result


def to_frame(results: Iterable[Result], confidence: float = 0.95) -> Any:
    """Results as a pandas DataFrame, with the columns of the CSV output. Needs pandas."""
    import pandas

    return pandas.DataFrame(flat_columns(list(results), confidence))
