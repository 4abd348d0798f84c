"""The cost of derivatives: against our own price, and beside jax.grad and Dr.Jit."""

from functools import partial
from importlib import import_module
from importlib.util import find_spec

import numpy as np

import gpupricer as gp
from bench.measures import HEADINGS, side_by_side
from bench.peers.gradients import BARRIER, CORRELATION, INPUTS, PATHS
from bench.timing import print_table
from examples.autocallable import MARKET, NOTE

_CALL = {"type": "call", "strike": 100, "maturity": 1}
_ONE = gp.BlackScholes(**INPUTS)
_PRODUCTS = {
    "asian": gp.Asian(**_CALL, fixings=60),
    "barrier": gp.Barrier(**_CALL, barrier=BARRIER, barrier_type="down_out", monitoring=252),
    "basket": gp.Basket(**_CALL),
}


def _many(assets: int) -> gp.BlackScholes:
    """With a spot, a vol and a yield for each asset, and a whole matrix."""
    each = {name: [INPUTS[name]] * assets for name in ("spot", "vol", "dividend")}
    return _ONE.replace(**each, correlation=np.where(np.eye(assets), 1.0, CORRELATION))


def derivatives(backend: gp.Backend, rounds: int) -> None:
    def cost(name: str, product: gp.Product, market: gp.BlackScholes, table: str) -> list[str]:
        price = partial(gp.price, product, market, "mc", backend=backend)
        return side_by_side(f"{name}: {table} against the price", partial(price, **{table: True}), price, rounds)

    trades = {"Asian, 60 fixings": (_PRODUCTS["asian"], _ONE), "barrier, 252 dates": (_PRODUCTS["barrier"], _ONE)}
    trades |= {"autocallable": (NOTE, MARKET)}
    trades |= {f"basket of {assets}": (_PRODUCTS["basket"], _many(assets)) for assets in (3, 30, 100)}
    rows = [cost(name, *trade, "sensitivities") for name, trade in trades.items()]
    rows += [cost(name, *trades[name], "greeks") for name in ("Asian, 60 fixings", "basket of 30")]
    bermudan = gp.BestOf(**_CALL | {"maturity": 3}, exercise="bermudan", exercise_times=9)
    rows.append(cost("Bermudan on 10 assets", bermudan, _many(10).replace(dividend=0.1), "greeks"))

    plain = gp.MonteCarlo(paths=PATHS, antithetic=False, control_variate=False)
    for peer in filter(find_spec, ("jax", "drjit")):
        module = import_module(f"bench.peers.{peer}_gradients")
        for kind in module.KINDS:
            product, market = _PRODUCTS[kind], _many(30) if kind == "basket" else _ONE
            ours = partial(gp.price, product, market, plain, backend=backend, sensitivities=True)
            theirs, result = partial(module.vega, kind), ours()
            vega, stderr = (np.sum(table["vol"]) for table in (result.sensitivities, result.sensitivities_stderr))
            assert abs(theirs() - vega) < 6 * stderr + 0.02 * abs(vega), (peer, kind, theirs(), vega)
            rows.append(side_by_side(f"{kind}: {peer} against ours", theirs, ours, rounds))
    print_table("Derivatives", HEADINGS, rows)
