"""Runs a user's product over the closes of its past dates."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.errors import InputError
from gpupricer.field_types import SAME_TIME
from gpupricer.fusion import map_state, state_arrays
from gpupricer.montecarlo.user_code.calling import call_user, for_each_path
from gpupricer.montecarlo.user_code.fields import seen_at
from gpupricer.products import Payment, Product
from gpupricer.products.custom import UnderWay, as_it_began, set_under_way, under_way_of


def under_way(
    product: Product, elapsed: float, times: HostArray, spots_at: Callable[[float], HostArray]
) -> tuple[Product | None, list[Payment]]:
    """What is left after some of its dates, if maturity is not among them, and what they fixed.

    It began at time 0, unless it was under way by then.
    """
    so_far, (product, before) = under_way_of(product), as_it_began(product)

    def call(method: str, time: float, *state: Any) -> Any:
        spots = spots_at(time)[:, None]
        arguments = (*state, spots) if method in ("start", "payoff") else (*state, spots, np.array(before + time))
        with np.errstate(all="ignore"):
            returned = call_user(getattr(seen_at(product, before + time), method), np, spots, *arguments)
        return for_each_path(np, returned, spots[0])

    def payment(method: str, time: float, state: Any) -> Payment:
        if not np.isfinite(amount := call(method, time, state)).all():
            raise InputError(f"{type(product).__name__}.{method} is not finite on the closes: check them, and it")
        return Payment(float(amount.item()), time)

    state, fixed = call("start", 0.0), []
    if so_far:
        saved = iter(so_far.state)
        state = map_state(lambda like: np.reshape(next(saved), like.shape).astype(like.dtype), state)
    for time in times.tolist():
        fixed.append(payment("cash_flow", time, state))
        state = call("step", time, state)
        if before + time > product.maturity - SAME_TIME:
            return None, [*fixed, payment("payoff", time, state)]
    arrays = tuple(tuple(array.astype(np.float64).ravel().tolist()) for array in state_arrays(state))
    return set_under_way(product, UnderWay(before + elapsed, product.maturity, arrays)), fixed
