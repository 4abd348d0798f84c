"""JAX with `jit` and `scan`, over blocks of paths that stay in cache."""

import math
from functools import partial

import jax
import jax.numpy as jnp

from bench.peers import Estimate, from_sums, over_book
from bench.peers.textbook import exercise_terms, factor, heston_step, heston_terms, step_terms
from bench.workloads import BARRIER, HESTON, Workload

jax.config.update("jax_enable_x64", True)

KINDS = {"best_of", "asian", "barrier", "put", "max_call", "heston"}
_BLOCK = 8192


def _payoffs(w: Workload, strike, key):
    drift, deviation = step_terms(w)
    zero = jnp.zeros(_BLOCK, w.dtype)
    if w.kind == "best_of":
        best = (factor(w) @ jax.random.normal(key, (w.assets, _BLOCK))).max(axis=0)
        return jnp.maximum(w.spot * jnp.exp(drift + deviation * best) - strike, 0)

    def step(state, key):
        if w.kind == "heston":
            first, second = jax.random.normal(key, (2, _BLOCK))
            return heston_step(jnp, heston_terms(w), *state, first, second, jax.scipy.special.ndtr(first)), None
        log_return = state[0] + drift + deviation * jax.random.normal(key, (_BLOCK,), w.dtype)
        return (
            log_return,
            state[1] + jnp.exp(log_return) if w.kind == "asian" else jnp.minimum(state[1], log_return),
        ), None

    (log_return, other), _ = jax.lax.scan(
        step, (zero, zero + HESTON[0] * (w.kind == "heston")), jax.random.split(key, w.dates)
    )
    if w.kind == "asian":
        return jnp.maximum(w.spot * other / w.dates - strike, 0)
    if w.kind == "heston":
        return jnp.maximum(w.spot * jnp.exp(log_return + w.rate * w.maturity) - strike, 0)
    return jnp.where(other > math.log(BARRIER / w.spot), jnp.maximum(w.spot * jnp.exp(log_return) - strike, 0), 0)


@partial(jax.jit, static_argnums=(0, 1))
def _sums(w: Workload, blocks: int, strike):
    def block(key):
        paid = _payoffs(w, strike, key)
        return jnp.stack([paid.sum(), paid @ paid])

    return jax.lax.map(block, jax.random.split(jax.random.key(1), blocks)).sum(axis=0)


@partial(jax.jit, static_argnums=(0, 1))
def _longstaff_schwartz(w: Workload, paths: int, seed):
    drift, deviation = step_terms(w)
    discount, terms = math.exp(-w.rate * w.maturity / w.dates), partial(exercise_terms, jnp, w.kind == "put")

    def forward(spots, key):
        spots = spots * jnp.exp(drift + deviation * jax.random.normal(key, spots.shape))
        return spots, spots

    def backward(cash, dated):
        (payoff, basis), fit = terms(dated[0]), dated[1]
        if fit is None:
            live = basis * (payoff > 0)
            fit = jnp.linalg.solve(live @ live.T, live @ cash)
        return discount * jnp.where((payoff > 0) & (payoff > fit @ basis), payoff, cash), fit

    fits = None
    for keys in jax.random.split(jax.random.key(seed), (2, w.dates)):
        last, spots = jax.lax.scan(forward, jnp.full((w.assets, paths), w.spot / w.strike), keys)
        cash, fits = jax.lax.scan(backward, discount * terms(last)[0], (spots[:-1], fits), reverse=True)
    return jnp.stack([cash.sum(), cash @ cash])


def price(w: Workload, paths: int) -> Estimate:
    if w.is_early:
        return from_sums(*_longstaff_schwartz(w, paths, 1).tolist(), paths, w.strike)
    assert paths % _BLOCK == 0
    return over_book(
        w, lambda strike: from_sums(*_sums(w, paths // _BLOCK, strike).tolist(), paths, math.exp(-w.rate * w.maturity))
    )
