"""The time to a whole error on a Heston barrier: by `target_error`, beside simply raising `steps`."""

import math
from functools import partial

import gpupricer as gp
from bench.accuracy import HESTON_BARRIER
from bench.timing import interleaved, print_table

_TARGET = 0.004
_STEPS = (32, 64, 128, 256, 512)


def bias(backend: gp.Backend, rounds: int) -> None:
    """Each run with `steps` has the target for its sampling error alone, and is charged for no choice of them."""
    trade, truth = HESTON_BARRIER

    def price(**settings: object) -> gp.Result:
        return gp.price_book([trade | {"method": "mc"} | settings], backend=backend)[0]

    usual = price()
    paths = math.ceil(usual.paths * (usual.stderr / (0.9 * _TARGET)) ** 2)
    calls = {"default": price, f"target_error={_TARGET}": partial(price, target_error=_TARGET)}
    calls |= {f"steps={steps}": partial(price, steps=steps, paths=paths) for steps in _STEPS}
    rows = [
        [name, f"{timing.median:.2f}", f"{result.price - truth:+.4f}", f"{result.stderr:.4f}", f"{result.bias:.4f}"]
        for name, timing in interleaved(calls, rounds).items()
        for result in [timing.value]
    ]
    print_table("A Heston barrier's whole error", ["settings", "seconds", "miss", "stderr", "bias"], rows)
