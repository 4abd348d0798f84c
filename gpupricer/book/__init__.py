"""Trades in from files, results out."""

from gpupricer.book.valuation import price_book
from gpupricer.book.writing.frame import to_frame

__all__ = ["price_book", "to_frame"]
