"""gpupricer beside each peer, on each workload."""

import importlib
import math
import os
from dataclasses import replace
from functools import partial
from importlib.util import find_spec

import gpupricer as gp
from bench.peers import financepy_process, ours
from bench.timing import Timing, interleaved, print_table, ratio
from bench.workloads import WORKLOADS, Workload

# name: (module, the package that it needs, how many times fewer paths it is given so that a round stays short)
_PEERS = {
    "QuantLib": ("quantlib", "QuantLib", 64),
    "FinancePy": ("financepy_process", "numpy", 4),
    "NumPy": ("textbook", "numpy", 4),
    "JAX": ("jax_scan", "jax", 4),
    "Numba": ("numba_loops", "numba", 2),
    "Dr.Jit": ("drjit_loops", "drjit", 1),
}
# A regression of the peer's own choosing may lose this share of an early-exercise price.
_RULE_LOSS = 0.015


def _is_at_hand(name: str, package: str) -> bool:
    return financepy_process.PYTHON in os.environ if name == "FinancePy" else find_spec(package) is not None


def _share(w: Workload, fewer: int) -> Workload:
    """The part of a workload that a slow peer runs. A regression runs whole, unless that takes minutes."""
    if w.is_early:
        return replace(w, paths=w.paths // 10) if w.assets > 1 and fewer > 10 else w
    return (
        replace(w, trades=w.trades // fewer, strike=w.strike + 0.005 * (w.trades - w.trades // fewer))
        if w.trades > 1
        else replace(w, paths=w.paths // fewer)
    )


def _agrees(w: Workload, share: Workload, timing: Timing, reference: Timing) -> bool:
    (price, stderr), (our_price, our_stderr) = timing.value, reference.value
    stderr = stderr or our_stderr * math.sqrt(w.paths / share.paths)
    return abs(price - our_price) <= 4.5 * math.hypot(stderr, our_stderr) + _RULE_LOSS * our_price * w.is_early


def race(backend: gp.Backend, rounds: int, only: str, chosen: str) -> bool:
    """Print the table, and say whether all the prices agreed."""
    peers = {
        name: (importlib.import_module(f"bench.peers.{module}"), fewer)
        for name, (module, package, fewer) in _PEERS.items()
        if _is_at_hand(name, package) and name.lower() in (chosen or name).lower()
    }
    if missing := _PEERS.keys() - peers.keys():
        print(f"Left out: {', '.join(sorted(missing))}")
    rows, agreed = [], True
    for w in (w for w in WORKLOADS if only.lower() in w.name.lower()):
        shares = {
            name: _share(w, fewer)
            for name, (module, fewer) in peers.items()
            if w.kind in module.KINDS
            and (w.dtype == "float64" or name in ("NumPy", "JAX", "Dr.Jit"))
            and (w.trades == 1 or name != "Dr.Jit")
        }
        calls = {name: partial(peers[name][0].price, share, share.paths) for name, share in shares.items()}
        if w.is_early:
            calls["gpupricer, the peers' basis"] = partial(ours.price, w, w.paths, backend, **ours.peers_rule(w))
        timings = interleaved({"gpupricer": partial(ours.price, w, w.paths, backend), **calls}, rounds)
        for name, timing in timings.items():
            share = shares.get(name, w)
            scale, agrees = (
                w.paths * w.trades / (share.paths * share.trades),
                _agrees(w, share, timing, timings["gpupricer"]),
            )
            agreed &= agrees
            rows.append([
                w.name * (name == "gpupricer"),
                name,
                f"{timing.value[0]:.3f}{'' if agrees else ' DISAGREES'}",
                f"{scale * timing.median:.3f} ± {timing.spread:.0%}",
                f"{1e9 * scale * timing.median / (w.paths * w.trades * w.dates * w.assets * (1 + w.is_early)):.2f}",
                f"{max(timing.first - timing.median, 0):.2f}",
                f"{scale * ratio(timing, timings['gpupricer']):.1f}x" * (name != "gpupricer"),
            ])  # fmt: skip
    print_table(
        "Against the peers",
        ["workload", "pricer", "price", "seconds", "ns per path, date and asset", "compile", "our lead"],
        rows,
    )
    return agreed
