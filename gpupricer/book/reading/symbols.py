"""The Options Clearing Corporation's symbols for listed options, such as ACME270115C00012000."""

import datetime
import re
from typing import Any

from gpupricer.book.reading.tables import Unusable
from gpupricer.errors import shown

# The root, the expiry, C or P, and the strike in thousandths.
OCC_SYMBOL = re.compile(r"([A-Z0-9][A-Z0-9./]{0,5}?) *([0-9]{6})([CP])([0-9]{8})", re.IGNORECASE)


def terms_in(symbol: re.Match[str]) -> dict[str, Any]:
    """Its type, strike and expiry. The last is `Unusable` if there is no such day."""
    _, day, letter, strike = symbol.groups()
    expiry: datetime.date | Unusable
    try:
        expiry = datetime.date.fromisoformat(f"20{day}")
    except ValueError:
        expiry = Unusable(f"the symbol {shown(symbol.string)} has no such expiry as {day}: write it as YYMMDD")
    return {"type": "call" if letter in "Cc" else "put", "strike": int(strike) / 1000, "expiry": expiry}
