"""A plain American, from the integral equation for its exercise boundary (Andersen, Lake and Offengenden, 2016).

A put is its European plus the interest on the strike, less the yield on the spot, earned while the spot is below the
boundary B. With t years left, and chances measured from a spot of B(t), the boundary is the fixed point of

    B(t) = K (exp(-r t) N(d-) + r int exp(-r s) N(d-(s)) ds) / (exp(-q t) N(d+) + q int exp(-q s) N(d+(s)) ds),

where d(s) compares B(t) with B(t - s), and d with K. A call is the put with spot and strike, and r and q, swapped.

That says that the value meets the payoff, and converges slowly. That their slopes meet adds a density to each chance,
and converges fast unless the drift is large beside the variance. A blend of the two by that ratio does well throughout.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import Array, HostArray, dot, rows
from gpupricer.backends import Backend, LaneCall, LaneRunner
from gpupricer.fusion import Buffer, Paths, Table, loop
from gpupricer.methods.columns import Columns, Figures
from gpupricer.numerics import black, normal_cdf, normal_pdf
from gpupricer.progress import Report


class Resolution(NamedTuple):
    # The boundary's nodes in time, the points in the integral for each, and those in the price's integral.
    nodes: int
    points: int
    price_points: int
    iterations: int


# The gap between these two is the error that is reported.
_FINE, _COARSE = Resolution(12, 14, 48, 10), Resolution(9, 11, 32, 8)
# Nothing here is noisy, so a Greek is a one-sided difference over this share of its input's scale.
_BUMP, _RATE_SCALE = 1e-6, 0.1
# The first guess leaves maturity by this many standard deviations. The other figure keeps it finite.
_FIRST_SLOPE, _SMALL = 2.0, 1e-9


class _Quadrature(NamedTuple):
    """A row for each point s of each integral, as shares of the maturity T. The price's integral comes last."""

    root: Table
    weight: Table
    # The boundary at t - s, as weights on its nodes.
    interpolation: Table
    # A row for each node: the root of t / T.
    node_root: Table


@cache
def _quadrature(resolution: Resolution) -> _Quadrature:
    """The squared log of the boundary is smooth in sqrt(t), and the integrands are in an angle with s = t sin^2."""
    from numpy.polynomial import chebyshev, legendre

    nodes, parts = np.sin(0.5 * np.pi * np.arange(resolution.nodes + 1) / resolution.nodes) ** 2, []
    # Near the boundary the price's integrand turns sharply at a small s, so its points crowd there by a power.
    integrals = [(root, resolution.points, 1) for root in nodes[1:]] + [(1.0, resolution.price_points, 2)]
    for root, points, power in integrals:
        at, weights = legendre.leggauss(points)
        angle, slope = 0.5 * np.pi * (0.5 + 0.5 * at) ** power, 0.25 * np.pi * power * (0.5 + 0.5 * at) ** (power - 1)
        parts.append([root * np.sin(angle), root**2 * np.sin(2 * angle) * slope * weights, root * np.cos(angle)])
    roots, weights, left = np.concatenate(parts, axis=1)
    known, wanted = (chebyshev.chebvander(2 * at - 1, resolution.nodes) for at in (nodes, left))
    # At maturity the boundary is known, so the first node has no column. Both resolutions fit one kernel.
    interpolation = np.pad((wanted @ np.linalg.inv(known))[:, 1:], [(0, 0), (0, _FINE.nodes - resolution.nodes)])
    return _Quadrature(Table(roots), Table(weights), Table(interpolation), Table(nodes[1:]))


def american_put(paths: Paths, job: tuple[Table, _Quadrature], terms: Buffer, gaps: Buffer, results: Buffer) -> None:
    """The value if held, and today's boundary. `gaps` holds log(highest / B)^2 at each node."""
    xp, (counts, quadrature) = paths.xp, job
    nodes, points, price_points, iterations = (counts[number] for number in range(4))
    spot, strike, maturity, rate, dividend, vol = rows(terms.load(0))
    interest, payout, total_vol = rate * maturity, dividend * maturity, vol * xp.sqrt(maturity)
    # The boundary at maturity, over the strike.
    highest = xp.where(dividend > rate, rate / xp.where(dividend > rate, dividend, 1.0), 1.0)
    blend = 1 / (1 + xp.abs(rate - dividend) / (vol * vol))

    def probabilities(log_ratio: Array, root: Array, is_boundary: bool) -> Array:
        """Discounted, in cash and in shares: of being above, blended, for the boundary, and below for the price."""
        share, spread = root * root, total_vol * root
        middle = (log_ratio + (interest - payout) * share) / spread
        low, high = middle - 0.5 * spread, middle + 0.5 * spread
        if is_boundary:
            cash = (1 - blend) * normal_cdf(xp, low) + blend / spread * normal_pdf(xp, low)
            asset = normal_cdf(xp, high) + blend / spread * normal_pdf(xp, high)
        else:
            cash, asset = normal_cdf(xp, -low), normal_cdf(xp, -high)
        return xp.stack([xp.exp(-interest * share) * cash, xp.exp(-payout * share) * asset])

    def integrals(first: Any, count: Any, log_level: Array, is_boundary: bool) -> list[Array]:
        """For a spot whose log over `highest` is `log_level`."""
        held = [gaps.load(node)[0, ...] for node in range(_FINE.nodes)]

        def add(point: Any, sums: Array) -> Array:
            gap = xp.sqrt(xp.maximum(dot(rows(quadrature.interpolation[point]), held), 0.0))
            discounted = probabilities(log_level + gap, quadrature.root[point], is_boundary)
            return sums + quadrature.weight[point] * discounted

        cash, asset = rows(loop(first, first + count, add, xp.stack([paths.zero, paths.zero])))
        return [interest * cash, payout * asset]

    def improve(node: Any, _: None) -> None:
        log_level = -xp.sqrt(gaps.load(node)[0, ...])
        cash, asset = rows(probabilities(log_level + xp.log(highest), quadrature.node_root[node], is_boundary=True))
        more_cash, more_asset = integrals(node * points, points, log_level, is_boundary=True)
        gaps.store(node, xp.stack([xp.log((cash + more_cash) / ((asset + more_asset) * highest)) ** 2]))

    def guess(node: Any, _: None) -> None:
        """From `highest` at maturity towards the boundary of a put that never expires."""
        drift = (rate - dividend) / (vol * vol) - 0.5
        power = drift + xp.sqrt(xp.maximum(drift * drift + 2 * rate / (vol * vol), 0.0))
        farthest = xp.maximum(xp.log(highest * (1 + 1 / xp.maximum(power, _SMALL))), _SMALL)
        gap = farthest * (1 - xp.exp(-_FIRST_SLOPE * total_vol * quadrature.node_root[node] / farthest))
        gaps.store(node, xp.stack([gap * gap]))

    for node in range(_FINE.nodes):
        gaps.store(node, xp.stack([paths.zero]))
    loop(0, nodes, guess, None)
    loop(0, iterations, lambda _, __: loop(0, nodes, improve, None), None)
    cash, asset = integrals(nodes * points, price_points, xp.log(spot / (strike * highest)), is_boundary=False)
    european = xp.exp(-interest) * black(xp, -1.0, spot * xp.exp(interest - payout), strike, total_vol * total_vol)
    boundary = strike * highest * xp.exp(-xp.sqrt(gaps.load(nodes - 1)[0, ...]))
    results.store(0, xp.stack([european, strike * cash - spot * asset, boundary]))


def _as_puts(trades: Columns) -> HostArray:
    sign, spot, strike, maturity, rate, dividend, vol, _ = trades
    put, call = [spot, strike, maturity, rate, dividend, vol], [strike, spot, maturity, dividend, rate, vol]
    return np.where(sign > 0, call, put).T


def _bumped(trades: Columns) -> tuple[list[Columns], HostArray]:
    """With a higher spot, vol and rate and a later maturity, and by how much."""
    spot = trades.spot * np.minimum(trades.vol * np.sqrt(trades.maturity), 1)
    sizes = _BUMP * np.array([spot, trades.vol, np.full_like(spot, _RATE_SCALE), trades.maturity])
    names = ("spot", "vol", "rate", "maturity")
    found = [trades._replace(**{name: getattr(trades, name) + size}) for name, size in zip(names, sizes, strict=True)]
    found[2] = found[2]._replace(dividend=trades.dividend + trades.holds_forward * sizes[2])
    return found, sizes


def price_americans(backend: Backend, trades: Columns, greeks: bool, progress: Report) -> Figures:
    """Where negative rates give two boundaries the figures are NaN."""
    bumped, sizes = _bumped(trades) if greeks else ([], np.empty(0))
    puts = np.stack([_as_puts(each) for each in (trades, *bumped)], axis=1)
    spot, strike, _, rate, dividend, _ = puts[:, 0].T
    # With no interest to earn, only a yield below the rate makes early exercise pay.
    is_early, has_two_boundaries = (rate > 0) | (dividend < rate), (dividend < rate) & (rate < 0)

    runner = LaneRunner(backend)

    def held(lanes: HostArray, resolution: Resolution, progress: Report) -> tuple[HostArray, HostArray]:
        counts = np.where(is_early.repeat(lanes.shape[1])[:, None], resolution, resolution._replace(iterations=0))
        space, terms = {"gaps": (_FINE.nodes, 1)}, {"terms": lanes.reshape(-1, 1, lanes.shape[-1])}
        call = LaneCall(american_put, counts, terms, space, 3, _quadrature(resolution))
        european, premium, boundary = runner.run(call, progress).reshape(len(lanes), -1, 3).T
        return european + np.where(is_early, premium, 0.0), np.where(is_early, boundary[0], 0.0)

    with np.errstate(all="ignore"):
        (value, *others), boundary = held(puts, _FINE, progress)
        [coarse], _ = held(puts[:, :1], _COARSE, lambda share: None)
        figures, exercised = [np.maximum(value, strike - spot)], [strike - spot]
        if greeks:
            delta, vega, rho, ageing = (others - value) / sizes
            # The pricing equation gives gamma right up to the boundary, where it jumps.
            drift = (trades.rate - trades.dividend) * trades.spot * delta
            gamma = 2 * (trades.rate * value - drift + ageing) / (trades.vol * trades.spot) ** 2
            figures += [delta, gamma, vega, rho, -ageing]
            exercised += [trades.sign, *[np.zeros(len(spot))] * 4]
        values = np.where(spot <= boundary, exercised, figures).T
        values[has_two_boundaries] = np.nan
        return Figures(values, abs(value - coarse), backend.fuse, runner.ran_on)
