"""jax.grad under `jit`, over blocks of paths whose tapes stay in cache."""

from functools import partial

import jax
import jax.numpy as jnp

from bench.peers.gradients import ASSETS, CORRELATION, DATES, INPUTS, PATHS, paid, start, step, step_terms

jax.config.update("jax_enable_x64", True)

KINDS = ("asian", "barrier", "basket")
_BLOCK = 2048


def _mean(kind, inputs, key):
    spot, vol, rate, dividend = (inputs[name] for name in INPUTS)
    if kind == "basket":
        shocks = jax.random.normal(key, (_BLOCK, ASSETS)) @ jnp.linalg.cholesky(inputs["correlation"]).T
        spots = spot * jnp.exp(rate - dividend - 0.5 * vol * vol + vol * shocks)
        return jnp.exp(-rate) * jnp.maximum(spots.mean(axis=1) - 100, 0).mean()

    def one_step(state, key):
        return step(jnp, kind, step_terms(kind, vol, rate, dividend), state, jax.random.normal(key, (_BLOCK,))), None

    state, _ = jax.lax.scan(one_step, start(jnp, spot, jnp.zeros(_BLOCK)), jax.random.split(key, DATES[kind]))
    return paid(jnp, kind, rate, state).mean()


@partial(jax.jit, static_argnums=0)
def _by_block(kind, inputs):
    keys = jax.random.split(jax.random.key(1), PATHS // _BLOCK)
    return jax.lax.map(partial(jax.value_and_grad(partial(_mean, kind)), inputs), keys)


def vega(kind: str) -> float:
    """The sum over the assets. Every other derivative is worked out too."""
    inputs = dict(INPUTS)
    if kind == "basket":
        inputs |= {name: jnp.full(ASSETS, INPUTS[name]) for name in ("spot", "vol", "dividend")}
        inputs["correlation"] = jnp.where(jnp.eye(ASSETS), 1.0, CORRELATION)
    _, gradients = jax.block_until_ready(_by_block(kind, inputs))
    return float(gradients["vol"].mean(axis=0).sum())
