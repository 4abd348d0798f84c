"""Trades in from files, results out."""

from gpupricer.book.result_frame import to_frame
from gpupricer.book.valuation import price_book

__all__ = ["price_book", "to_frame"]
