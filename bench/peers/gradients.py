"""The work that jax.grad and Dr.Jit differentiate: one-year calls struck at 100, with no variance reduction."""

import math

PATHS, ASSETS, BARRIER, CORRELATION = 2**20, 30, 80.0, 0.4
INPUTS = {"spot": 100.0, "vol": 0.2, "rate": 0.05, "dividend": 0.01}
DATES = {"asian": 60, "barrier": 252}
# The barrier's jump is a straight ramp this wide, in the log spot.
_RAMP = 0.01


def start(xp, spot, zero):
    """The log spot, and the sum of the fixings or the weight that has been knocked out."""
    return xp.log(spot) + zero, zero


def step_terms(kind, vol, rate, dividend):
    return (rate - dividend - 0.5 * vol * vol) / DATES[kind], vol / DATES[kind] ** 0.5


def step(xp, kind, terms, state, normal):
    log_spot = state[0] + terms[0] + terms[1] * normal
    if kind == "asian":
        return log_spot, state[1] + xp.exp(log_spot)
    return log_spot, 1 - (1 - state[1]) * xp.clip((log_spot - math.log(BARRIER)) * (1 / _RAMP) + 0.5, 0.0, 1.0)


def paid(xp, kind, rate, state):
    if kind == "asian":
        return xp.exp(-rate) * xp.maximum(state[1] / DATES[kind] - 100, 0.0)
    return xp.exp(-rate) * (1 - state[1]) * xp.maximum(xp.exp(state[0]) - 100, 0.0)
