"""FinancePy, which is GPL and pins its own dependencies, so it is called in a process and a venv of its own.

Run as a script in that venv, this file answers one request for each line of standard input.
"""

import json
import os
import subprocess
import sys
from dataclasses import asdict
from functools import cache

KINDS = {"asian", "put"}
PYTHON = "FINANCEPY_PYTHON"


@cache
def _server() -> subprocess.Popen:
    return subprocess.Popen(
        [os.environ[PYTHON], "-P", __file__], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )


def price(w, paths: int) -> tuple[float, None]:
    """It gives no standard error."""
    server = _server()
    print(json.dumps([asdict(w), w.strikes, paths]), file=server.stdin, flush=True)
    return next(float(line.split()[1]) for line in server.stdout if line.startswith("price ")), None


def _serve() -> None:
    from financepy.models.equity_asian_option_mc import equity_asian_value_mc_fast_numba
    from financepy.models.equity_lsmc import BoundaryFitTypes, OptionTypes, equity_lsmc

    for line in sys.stdin:
        w, strikes, paths = json.loads(line)
        market, maturity = (w["spot"], w["rate"], w["dividend"], w["vol"]), w["maturity"]
        if w["kind"] == "put":
            # It prices on the paths that it trained on, so it simulates half as many as the others.
            kinds = OptionTypes.AMERICAN_PUT.value, w["strike"], 3, BoundaryFitTypes.HERMITE_E.value
            prices = [equity_lsmc(*market, paths, round(w["dates"] / maturity), maturity, *kinds, False, 1)]
        else:
            # Each of its paths comes with an antithetic twin.
            terms = w["dates"], OptionTypes.EUROPEAN_CALL.value, *market, paths // 2, 1, 0.0
            prices = [equity_asian_value_mc_fast_numba(0.0, maturity, maturity, strike, *terms) for strike in strikes]
        print("price", sum(prices) / len(prices), flush=True)


if __name__ == "__main__":
    _serve()
