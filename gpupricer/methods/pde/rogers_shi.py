"""Rogers and Shi's (1995) one-dimensional equation, on a grid that moves with its drift.

Let z be the expected average less the strike, in units of the expected final spot, and g(t) the part of it
still to be fixed. In z the drift is gone (Vecer, 2002), so low vol is no trouble:

    u_t + vol^2 (g(t) - z)^2 u_zz / 2 = 0.

A fixed-strike call pays max(z, 0) final spots, and a floating-strike put max(z - 1, 0). Parity gives the rest.
"""

import math

import numpy as np
from scipy.linalg import solve_banded

from gpupricer.arrays import HostArray
from gpupricer.market import Law, after
from gpupricer.methods.base import Run, Trade
from gpupricer.methods.greeks import differences, markets_of, stencils
from gpupricer.methods.pde import PDE
from gpupricer.models import Model
from gpupricer.products import Asian
from gpupricer.result import Result

_STEPS, _POINTS = 200, 600
# Crank-Nicolson rings at the payoff's kink, so this many first steps are two implicit half steps each.
_DAMPED_STEPS = 2


def _unfixed(law: Law) -> HostArray:
    """g at each node. The forward is exponential within a step."""
    forward = law.forward[:, 0] / law.forward[-1, 0]
    growth = np.diff(np.log(forward), prepend=np.log(forward[0]))
    mean_over_end = np.where(growth == 0, 1.0, -np.expm1(-growth) / np.where(growth == 0, 1.0, growth))
    return np.asarray(after(law.spans * forward * mean_over_end) / law.times[-1])


def _space(low: float, high: float, scale: float, points: int, refinement: int) -> HostArray:
    """Distances from the kink: a node on it, even spacing within `scale` of it, and geometric beyond."""
    below, above = math.asinh(-low / scale), math.asinh(high / scale)
    spacing = (below + above) / points
    counts = [refinement * max(math.ceil(side / spacing), 2) for side in (below, above)]
    return scale * np.sinh(np.arange(-counts[0], counts[1] + 1) * spacing / refinement)


def _time_value(law: Law, unfixed: HostArray, grid: HostArray, at: float) -> float:
    """E max(z, 0) - max(at, 0) for z that starts at `at`. Here z and `unfixed` are measured from the kink."""
    values, gaps = np.maximum(grid, 0.0), np.diff(grid)
    down, up = (1 / (gap * (gaps[1:] + gaps[:-1])) for gap in (gaps[:-1], gaps[1:]))
    bands = np.zeros((3, len(grid)))
    for taken, step in enumerate(range(len(unfixed) - 1, 0, -1)):
        diffusion = 0.5 * law.variance[step, 0] * (0.5 * (unfixed[step] + unfixed[step - 1]) - grid[1:-1]) ** 2
        bands[0, 2:], bands[2, :-2] = -diffusion * up, -diffusion * down
        bands[1] = 1 + np.pad(diffusion * (up + down), 1)
        halfway = solve_banded((1, 1), bands, values, check_finite=False)
        values = (
            solve_banded((1, 1), bands, halfway, check_finite=False) if taken < _DAMPED_STEPS else 2 * halfway - values
        )
    near = slice(*np.clip(np.searchsorted(grid, at), 3, len(grid) - 3) + np.array([-3, 3]))
    # On one side of the kink the intrinsic value is a straight line, and taking it out leaves small numbers.
    excess = values[near] - (grid[near] if at > 0 else 0.0)
    return float(np.polynomial.Polynomial.fit(grid[near], excess, 5)(at))


def _price(product: Asian, model: Model, start: float, settings: PDE) -> float:
    maturity, kink = product.maturity, float(product.strike is None)
    deviation = math.sqrt(model._variance(maturity)[0])
    size = min(max(1.0, deviation), 6.0)
    times = model._grid([], maturity, settings.steps or round(_STEPS * size))
    time_values = []
    for refinement in (1, 2):
        nodes = np.arange(len(times))
        law = model._law(np.interp(np.arange(nodes[-1] * refinement + 1) / refinement, nodes, times), start)
        unfixed, final = _unfixed(law), float(law.forward[-1, 0])
        whole = float(unfixed[0])
        at = whole + (law.forward[0, 0] * start / maturity - (product.strike or 0.0)) / final - kink
        # On the side where the outcome is certain the grid ends. On the other, z is roughly lognormal.
        far = (whole + abs(at) + kink) * math.exp(min(7 * deviation, 30.0))
        low, high = (-1.0, far) if kink else (-far, whole)
        scale = whole * min(max(0.3 * deviation, 1e-9), 0.1)
        grid = _space(low, high, scale, settings.points or round(_POINTS * size), refinement)
        time_values.append(_time_value(law, unfixed - kink, grid, at) if deviation and at < high else 0.0)
    gain = -at if kink else at
    extra = max((4 * time_values[1] - time_values[0]) / 3, 0.0)
    in_final_spots = gain if product.type == "forward" else max(product._sign * gain, 0.0) + extra
    return float(law.discount[-1] * final * in_final_spots)


def price_trade(trade: Trade, run: Run) -> Result:
    product, model, settings, _ = trade
    assert isinstance(product, Asian)
    price, greeks = _price(product, model, 0.0, settings), None
    if run.greeks:
        wanted = stencils(product, model, size=0.5, first_step=product.maturity / (settings.steps or 6 * _STEPS))
        greeks = differences(wanted, [_price(product, *market, settings) for market in markets_of(wanted)], price)
    elsewhere = [f"the PDE ran on the host, not on {run.backend.name}"] * (run.backend.name != "numpy")
    return Result(price=price, greeks=greeks, backend="numpy", warnings=elsewhere)
