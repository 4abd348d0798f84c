"""An issuer-callable worst-of note on three assets with 36 dates, beside a plain Numba Longstaff-Schwartz."""

import math
from functools import partial

import numpy as np

import gpupricer as gp
from bench.peers import callable_note
from bench.timing import interleaved, print_table, ratio

_TERMS = callable_note.Terms(dates=36, coupon=0.0095, coupon_level=0.7, protection=0.6)
_MATURITY, _RATE, _VOLS, _DIVIDENDS = 3.0, 0.04, np.array([0.2, 0.25, 0.3]), np.array([0.015, 0.01, 0.02])
_CORRELATION = np.array([[1, 0.7, 0.6], [0.7, 1, 0.65], [0.6, 0.65, 1]])
# The peer's rule gains nothing that can be measured from more than the second.
_TRAINING = (2**14, 2**16)


def notes(backend: gp.Backend, rounds: int) -> None:
    span = _MATURITY / _TERMS.dates
    times = (span * np.arange(1, _TERMS.dates + 1)).tolist()
    terms = {name: value for name, value in _TERMS._asdict().items() if name != "dates"}
    note = gp.Note(
        maturity=_MATURITY, initial=1, coupon_times=times, call_times=times[:-1], called_by="issuer", **terms
    )
    market = gp.BlackScholes(spot=[1, 1, 1], vol=_VOLS, rate=_RATE, dividend=_DIVIDENDS, correlation=_CORRELATION)
    ours = partial(gp.price, note, market, backend=backend)
    theirs = partial(callable_note.price, _TERMS, span, _RATE, _DIVIDENDS, np.outer(_VOLS, _VOLS) * _CORRELATION)

    # The peer takes as many paths as give our standard error.
    trial = 2**18
    paths = 2 * math.ceil(trial * (theirs(_TRAINING[0], trial)[1] / ours().stderr) ** 2 / 2)
    calls = {f"Numba, trained on {training:,}": partial(theirs, training, paths) for training in _TRAINING}
    timings = interleaved({"ours": ours, **calls}, rounds)
    own = timings.pop("ours")
    rows = [
        ["ours", f"{own.value.paths:,}", f"{own.value.price:.5f}", f"{own.value.stderr:.5f}", f"{own.median:.2f}", ""]
    ]
    for name, timing in timings.items():
        figures = (f"{figure:.5f}" for figure in timing.value)
        rows.append([name, f"{paths:,}", *figures, f"{timing.median:.2f}", f"{ratio(timing, own):.1f}x"])
    print_table("An issuer's call", ["pricer", "paths", "price", "stderr", "seconds", "against ours"], rows)
