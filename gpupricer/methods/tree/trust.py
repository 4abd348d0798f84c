"""Whether a tree's Greeks can be trusted. Their bumps are wide, and fail where the price bends sharply."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpupricer.methods.figures import Figure
from gpupricer.methods.stencils import Stencil, numbered_terms
from gpupricer.methods.timeline import Timeline, market_grid
from gpupricer.models import Market
from gpupricer.products import Exercisable, event_dates

# A check fails past this share of gamma. Below the other figure, over the spot, a gamma counts as nothing.
_SHARE, _NO_GAMMA = 0.02, 2e-3


def gamma_warnings(
    product: Exercisable,
    market: Market[Any],
    figures: Mapping[Figure, float],
    stencils: Sequence[Stencil],
    prices: Sequence[float],
    base: float,
) -> list[str]:
    """A warning if gamma depends on the bump's size or, for one asset, does not fit theta in the pricing equation."""
    gammas = np.array([figures.get(Figure("gamma", (asset,)), 0.0) for asset in range(market.assets)])
    spots, gaps = market.spots, np.zeros(market.assets)
    for stencil, terms in zip(stencils, numbered_terms(stencils), strict=True):
        if stencil.figure.name == "gamma" and len(stencil.figure.place) == 1:
            far_down, down, up, far_up = (weight * (prices[number] - base) for number, weight in terms)
            # The plain differences over one bump and over two.
            gaps[stencil.figure.place] = abs(0.75 * (down + up) + 3 * (far_down + far_up))
    if len(spots) == 1 and Figure("theta") in figures and abs(gammas[0]) * spots[0] > _NO_GAMMA:
        timeline = Timeline.of(market, market_grid(market, event_dates(product), product.maturity)[:2])
        rate, carry = -np.log(timeline.discount[1]), np.log(timeline.forward[1, 0] / spots[0])
        delta, theta = figures[Figure("delta")], figures[Figure("theta")]
        diffusion = rate * base - carry * spots[0] * delta - timeline.times[1] * theta
        if timeline.variance[1, 0]:
            gaps = np.maximum(gaps, abs(2 * diffusion / (timeline.variance[1, 0] * spots[0] ** 2) - gammas))
    if (gaps <= _SHARE * abs(gammas) + _NO_GAMMA / spots).all():
        return []
    return [
        f"the tree's Greeks cannot be trusted this near an exercise boundary or a date: gamma may be off by "
        f"{gaps.max():.1g} or more, and the others with it" + (". Use method pde" if len(spots) == 1 else "")
    ]
