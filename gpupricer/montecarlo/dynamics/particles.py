"""Fits one asset's leverage by particles (Guyon and Henry-Labordere, 2012), on the backend and with no wait.

Each step moves the particles by the correction so far. At each knot it then rescales the correction so that, under that
knot's hat, v / E v x correction^2 has a mean of 1. Only the change is smoothed by the hats, which so leave little bias.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import Array, HostArray, clipped, rows, total
from gpupricer.backends import KernelRunner, current_backend, padded, to_device, to_host
from gpupricer.field_types import SAME_TIME
from gpupricer.fusion import Buffer, JobBatch, Paths, Stored, loop, when
from gpupricer.methods.timeline import Timeline, market_grid
from gpupricer.models.heston import Variance
from gpupricer.models.local_vol import Quoted, rows_of
from gpupricer.models.stochastic_local_vol import StochasticLocalVolMarket
from gpupricer.montecarlo.dynamics.cash_dividends import WithDrops
from gpupricer.montecarlo.dynamics.heston import heston_steps
from gpupricer.montecarlo.dynamics.leveraged import FLAT_CELLS, KNOTS, NODE_KNOTS, Frame, LeveragedSteps, to_bends
from gpupricer.montecarlo.noise.draws import PARTICLES
from gpupricer.montecarlo.path import Dynamics, Layer, column_table, innermost
from gpupricer.numerics import normals, random_words
from gpupricer.settings import MonteCarlo

# Independent systems of particles. Prices take their mean, and the error bar takes their spread.
SYSTEMS = 8
# A system has one antithetic pair for each so many paths, within limits. With only a target, it has the last count.
_PATHS_PER_PAIR, _FEWEST_PAIRS, _MOST_PAIRS, _FOR_TARGET = 128, 2**10, 2**17, 2**14
_FEWEST_TRIED = 2**12
# The correction changes as the root of time at first, so steps are even in that root, with this many to 1. They grow
# until there are the second figure to a year.
_STEPS_IN_ROOT, _STEPS_PER_YEAR = 48, 32
# A knot with few particles leans on its neighbours, by a weight that falls by this factor for each knot between them.
# It also counts this many particles that ask for no change.
_LEANING, _FALL, _AT_REST = 0.02, 0.3, 4.0
# A step needs the correction at its middle, so each change is carried on by this factor.
_AHEAD = 1.5
# The most that the correction may scale the vol by, either way.
_MOST_CORRECTION = 10.0


class Particles(NamedTuple):
    """Which fit a trade takes."""

    pairs: int
    seed: int
    # One system's, or None for the mean of them all.
    system: int | None = None
    # Whether a bumped market keeps the fit of the one before the bump.
    is_held: bool = False

    @classmethod
    def of(cls, settings: MonteCarlo) -> "Particles":
        is_open = settings.target_error and "paths" not in settings.model_fields_set
        wanted = _FOR_TARGET if is_open else min(max(settings.paths // _PATHS_PER_PAIR, _FEWEST_PAIRS), _MOST_PAIRS)
        return cls(1 << wanted.bit_length() - 1, settings.seed)

    @property
    def trial_samples(self) -> int:
        """For the spread of a figure over the systems. Each is tried on the same paths, so few are needed."""
        return max(self.pairs // 2, _FEWEST_TRIED)


class Fit(NamedTuple):
    # Years from the start.
    times: HostArray
    # Shaped (systems, times, knots): the correction, and the share of the particles under each hat.
    corrections: HostArray
    masses: HostArray

    def at(self, times: HostArray, system: int | None) -> tuple[HostArray, HostArray]:
        """Those two, shaped (times, knots)."""
        places = np.interp(np.sqrt(times), np.sqrt(self.times), np.arange(len(self.times)))
        before = np.minimum(places.astype(int), len(self.times) - 2)
        # The mean is that of E[v | spot], which is nearly linear in the particles.
        own = (self.corrections**-2).mean(axis=0) ** -0.5 if system is None else self.corrections[system]
        share = (places - before)[:, None]
        correction, mass = (
            (1 - share) * each[before] + share * each[before + 1] for each in (own, self.masses.mean(0))
        )
        return correction, mass


def horizon_of(quoted: Quoted, maturity: float) -> float:
    """How far a fit goes. Trades share one up to the next expiry or the next whole year."""
    later = (row.time for row in rows_of(quoted) if row.time >= maturity - SAME_TIME)
    return float(min([math.ceil(maturity), *later]))


def fit_of(market: StochasticLocalVolMarket, asset: int, timeline: Timeline, particles: Particles) -> Fit:
    origin, backend = market.origin or market, current_backend()
    assert isinstance(origin, StochasticLocalVolMarket)
    fitted, start = (origin, 0.0) if particles.is_held else (market, float(timeline.clock[0]))
    own, before = ((each.quoted(asset), each.variances[asset]) for each in (fitted, origin))
    horizon = horizon_of(before[0], timeline.times[-1])
    return _fit(own, before, start, horizon, particles.pairs, particles.seed, (backend.name, backend.fuse))


@lru_cache(maxsize=256)
def _fit(
    terms: tuple[Quoted, Variance],
    before: tuple[Quoted, Variance],
    start: float,
    horizon: float,
    pairs: int,
    seed: int,
    where: object,
) -> Fit:
    """A bumped market has the grid, the knots and the normals that it had `before`, so that differences are smooth."""
    market, origin = StochasticLocalVolMarket.of_one(*terms), StochasticLocalVolMarket.of_one(*before)
    market.origin, times = origin, fit_grid(origin, horizon)
    # For theta, the years that have passed come out of the steps up to the first pillar.
    shortened = int(times.searchsorted(origin.pillars(horizon).min(initial=horizon) - SAME_TIME))
    timeline = Timeline.of(market, times, start, shortened=shortened)
    elapsed = timeline.clock - start
    if not terms[1].xi:
        return Fit(elapsed, *np.ones((2, SYSTEMS, len(times), KNOTS)))
    steps = LeveragedSteps.of(market, timeline, np.ones((1, KNOTS)), np.zeros((len(times), 1)))
    frame = map(column_table, (*Frame.of(origin, times, elapsed), 1 / terms[1].mean(elapsed[:, None])))
    job = WithDrops.of(steps, timeline) if timeline.cash.any() else steps, *frame
    return Fit(elapsed, *_run([(*job, np.uint64(seed), np.uint64(each)) for each in range(SYSTEMS)], len(times), pairs))


def fit_grid(market: StochasticLocalVolMarket, horizon: float) -> HostArray:
    steps = max(heston_steps(market, horizon), math.ceil(_STEPS_PER_YEAR * horizon))
    dates = (np.arange(1, _STEPS_IN_ROOT * math.sqrt(horizon)) / _STEPS_IN_ROOT) ** 2
    return market_grid(market, dates[np.diff(dates, prepend=0.0) < horizon / steps], horizon, steps)


def _run(jobs: list[Any], nodes: int, pairs: int) -> tuple[HostArray, HostArray]:
    """Two kernels take turns: one has a path for each pair of particles, and the other for each entry of a table."""
    backend, entries = current_backend(), len(NODE_KNOTS)
    stepper, rescaler = (KernelRunner(backend, JobBatch.of(each)) for each in (jobs, [2.0 * pairs] * SYSTEMS))
    distances = abs(np.subtract.outer(np.arange(KNOTS), NODE_KNOTS))
    leaning = (own := distances == 0) + _LEANING * _FALL**distances
    matrices = np.stack([leaning, leaning, own @ to_bends(), own], axis=1)
    weights = to_device(backend, np.pad(matrices, [(0, 0), (0, 0), (0, padded(entries) - entries)])[None])
    # For each node: the corrections less 1, their bends, and the particles under each hat.
    state, tables = stepper.buffer(2, 2, pairs), rescaler.buffer(nodes, 3, entries)
    for node in range(1, nodes):
        found = stepper.run(_step, pairs, 4, node=node, state=state, tables=tables)
        rescaler.run(_rescale, entries, 1, node=node, knots=KNOTS, found=found, weights=weights, tables=tables)
    excess, _, counts = np.moveaxis(to_host(backend, tables)[..., FLAT_CELLS : FLAT_CELLS + KNOTS], 2, 0)
    used, masses = 1 + excess, counts[:, np.maximum(np.arange(nodes), 1)] / (2 * pairs)
    return np.concatenate([used[:, :1], used[:, :-1] * (used[:, 1:] / used[:, :-1]) ** (1 / _AHEAD)], axis=1), masses


def _rescale(
    paths: Paths, particles: Array, node: Array, knots: Array, found: Buffer, weights: Buffer, tables: Buffer
) -> None:
    """Makes a node's table from the one before and from the sums of `_step`. Its bends are those of the one before."""
    xp = paths.xp

    def sum_of(row: Array) -> Array:
        return found.gather(row, 1)[0, :]

    def add(knot: Array, totals: Array) -> Array:
        hat, before = sum_of(knot), tables.gather(node - 1, knot + FLAT_CELLS)[0, :]
        return totals + weights.load(knot) * xp.stack([hat, sum_of(KNOTS + knot), before, hat])

    counted, weighed, bend, count = rows(loop(0, knots, add, xp.stack([paths.zero] * 4)))
    # Dividing by the particles' own mean variance takes out the noise that all the knots share.
    ratio = (counted + _AT_REST) / (weighed * (particles / sum_of(2 * KNOTS)) + _AT_REST)
    corrected = (1 + tables.load(node - 1)[0, :]) * xp.exp(0.5 * _AHEAD * xp.log(ratio))
    tables.store(node, xp.stack([clipped(xp, corrected, 1 / _MOST_CORRECTION, _MOST_CORRECTION) - 1, bend, count]))


def _reading(dynamics: Any, tables: Buffer, row: Array) -> Any:
    """The dynamics with their corrections and bends in a buffer, which the host need not see."""
    if isinstance(dynamics, Layer):
        return replace(dynamics, dynamics=_reading(dynamics.dynamics, tables, row))
    values = Stored(dynamics.corrections.values.whole, lambda index: 1 + tables.gather(row, index[0, ...])[:1, :])
    bends = Stored(dynamics.bends.whole, lambda index: tables.gather(row, index[0, ...])[1:2, :])
    return replace(dynamics, corrections=replace(dynamics.corrections, values=values), bends=bends)


def _step(paths: Paths, job: tuple[Any, ...], node: Array, state: Buffer, tables: Buffer) -> Array:
    """Takes each pair to a node. It sums each hat, then each hat x v / E v x correction^2, and last v / E v."""
    (given, origin, scale, per_mean, seed, system), xp = job, paths.xp
    dynamics: Dynamics = _reading(given, tables, node - 1)
    drawn = xp.stack(normals(xp, random_words(seed, PARTICLES + system, paths.index, node), 2, paths.zero.dtype))
    at_nodes, sums = replace(innermost(dynamics).corrections, origin=origin, scale=scale), []
    for twin, own in enumerate((drawn, -drawn)):
        held = when(node > 1, lambda _, row=twin: state.load(row), xp.concat(dynamics.start(xp, paths.zero)))  # type: ignore[misc]
        log_return, variance = dynamics.advance(xp, (held[:1, :], held[1:, :]), node, own).state
        state.store(twin, xp.concat([log_return, variance]))
        place = clipped(xp, log_return * scale[node] + origin[node] - FLAT_CELLS, 0.0, KNOTS - 1.0)
        hats = xp.concat([xp.maximum(1 - xp.abs(place - knot), 0.0) for knot in range(KNOTS)])
        ratio = variance * per_mean[node]
        sums.append(xp.concat([hats, hats * (ratio * at_nodes.spline(xp, log_return, node)[0] ** 2), ratio]))
    return xp.stack([both := total(sums), xp.ones_like(both)], axis=1)
