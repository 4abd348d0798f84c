"""gpupricer itself. A result is on the host, so each call has waited for the device."""

import gpupricer as gp
from bench.peers import Estimate
from bench.peers.textbook import exercise_terms
from bench.workloads import BARRIER, HESTON, Workload


def trade(w: Workload, paths: int, strike: float) -> dict[str, object]:
    market = {"spot": [w.spot] * w.assets, "rate": w.rate, "dividend": w.dividend}
    if w.kind == "heston":
        market |= {"model": "heston", **dict(zip(("v0", "kappa", "theta", "xi", "rho"), HESTON, strict=True))}
    else:
        market |= {"vol": w.vol, "correlation": w.correlation}
    early = {"exercise": "bermudan", "exercise_times": w.dates, "training_paths": paths}
    terms = {
        "best_of": {"product": "best_of"},
        "asian": {"product": "asian", "fixings": w.dates},
        "barrier": {"product": "barrier", "barrier": BARRIER, "barrier_type": "down_out", "monitoring": w.dates},
        "put": {"type": "put", **early},
        "max_call": {"product": "best_of", **early},
        "heston": {"steps": w.dates},
    }[w.kind]
    plain = {"paths": paths, "antithetic": False, "control_variate": False, "dtype": w.dtype}
    return {"type": "call", "strike": strike, "maturity": w.maturity} | market | terms | plain


def peers_rule(w: Workload) -> dict[str, object]:
    """The regression that the NumPy, JAX and Numba peers use, in place of our larger and more accurate default."""

    def basis(xp, spots):
        return exercise_terms(xp, w.kind == "put", spots * (1 / w.strike))[1]

    return {"basis": basis, "regress_on": "cash_flow"}


def price(w: Workload, paths: int, backend: gp.Backend, **settings: object) -> Estimate:
    results = gp.price_book([trade(w, paths, strike) | settings for strike in w.strikes], backend=backend)
    assert all(result.fused == backend.fuse and not result.error for result in results), results[0]
    return sum(result.price for result in results) / w.trades, sum(result.stderr for result in results) / w.trades
