"""Chooses each figure's route, and says how the market moves for it.

Gamma needs no second derivative. Spreading today's spots by a small covariance adds half of gamma times that to the
price, and so does adding it to the steps before the product first looks at the spots.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import combinations

import numpy as np

from gpupricer.errors import InputError
from gpupricer.fusion import UntraceableError
from gpupricer.methods.directions import Direction, directions
from gpupricer.methods.figures import Figure, Wanted, is_singular, least_eigenvalue
from gpupricer.methods.stencils import Stencil, central, crossed, of_spot
from gpupricer.montecarlo.derivatives.bumps import Bumps
from gpupricer.montecarlo.derivatives.pathwise import Chained, Nudge, Pathwise
from gpupricer.montecarlo.derivatives.route import Derivatives, Finding, findings
from gpupricer.montecarlo.derivatives.sampler import Sampler
from gpupricer.montecarlo.simulated_trade import SimulatedTrade
from gpupricer.numerics import correlation_factor, moved_root
from gpupricer.progress import Report, stage

# A nudge is this share of a bump, or of the least variance that the opening steps have in any direction.
_NUDGE, _SPREAD = 1e-5, 1e-6
# Spreading gives a noisy gamma if the opening steps have under the first share of the variance, or the correlation has
# an eigenvalue under the second. Bumps then do better, but for many assets or with early exercise.
_LEAST_OPENING, _LEAST_EIGENVALUE, _FEW_ASSETS = 1 / 400, 5e-4, 3
# Past this many, the entries of a correlation matrix are not nudged one by one.
_MOST_NUDGED_PAIRS = 45
# Each bumped figure takes a few prices' time.
_MOST_BUMPED = 5_000


def derivatives_of(sampler: Sampler, wanted: Wanted, progress: Report) -> Derivatives:
    trade, names = sampler.trade, wanted.greek_names
    first_step = float(trade.law.times[trade.uneventful_steps])

    @cache
    def sized(size: float) -> dict[Figure, Direction]:
        return {each.figure: each for each in directions(trade.product, trade.market, wanted, size, first_step)}

    assets = range(trade.law.assets)
    places = [*zip(assets), *combinations(assets if wanted.cross_gammas else (), 2)]
    figures = [figure for figure in sized(1.0) if figure.is_field or figure.name in names]
    figures += [Figure("gamma", place) for place in places if "gamma" in names]
    bumped_names, doubt = trade.needs_bumps()
    opening = 0 if "gamma" in bumped_names else _opening(trade)
    smooth = [figure for figure in figures if figure.name not in bumped_names and (opening or figure.name != "gamma")]

    found, warnings, share = dict[Figure, Finding](), [doubt] if doubt else [], 1.0 if smooth == figures else 0.5
    if trade.settings.thresholds is not None:
        warnings.append("derivatives other than delta and gamma hold only as far as the thresholds are the best ones")
    if smooth:
        sampler.progress = stage(progress, 0.0, share)
        try:
            found = findings(_pathwise(sampler, smooth, sized(1.0), opening), sampler)
        except (UntraceableError, FloatingPointError) as error:
            warnings.append(f"derivatives came from bumps, which is slower, since {error}")
    left = [figure for figure in figures if figure not in found]
    if len(left) > _MOST_BUMPED:
        refusal = f"its {len(left):,} derivatives would each need bumps: ask for fewer, or give one correlation"
        raise InputError("; ".join([refusal, *warnings]))
    routes = [Bumps(sampler, at) for at in _stencil_makers(left, sized) if at(1.0)]
    for number, route in enumerate(routes):
        sampler.progress = stage(progress, share + (1 - share) * number / len(routes), (1 - share) / len(routes))
        found = findings(route, sampler) | found
    return Derivatives(found, warnings)


def _opening(trade: SimulatedTrade) -> int:
    """The steps over which to spread the spots, or 0 where that is no way to gamma."""
    law, steps = trade.law, trade.unwatched_steps()
    variance = law.variance[: steps + 1].sum(axis=0)
    if not variance.all() or least_eigenvalue(trade.market) < _LEAST_EIGENVALUE:
        return 0
    is_noisy = (variance < _LEAST_OPENING * law.variance.sum(axis=0)).any()
    return 0 if is_noisy and law.assets <= _FEW_ASSETS and not trade.stopping else steps


def _pathwise(sampler: Sampler, figures: Sequence[Figure], along: dict[Figure, Direction], opening: int) -> Pathwise:
    trade, market, none = sampler.trade, sampler.trade.market, np.zeros(sampler.trade.law.correlation.shape)
    opening *= any(figure.name == "gamma" for figure in figures)
    pairs = [figure for figure in figures if figure.name == "correlation" and figure.place]
    pairs *= len(pairs) > _MOST_NUDGED_PAIRS
    root = None if market.assets == 1 or is_singular(market) else correlation_factor(trade.law.correlation)
    base = replace(trade.law, root=root)
    deviations = np.sqrt(least_eigenvalue(market) * trade.law.variance[: opening + 1].sum(axis=0)) if opening else none

    def nudge(figure: Figure) -> Nudge:
        if figure.name == "gamma":
            row, column, spread = figure.place[0], figure.place[-1], none.copy()
            spread[row, column] = spread[column, row] = _SPREAD * deviations[row] * deviations[column]
            change = 0.5 * float(market.spots @ spread @ market.spots)
            return Nudge(figure, market, base.spread(opening, spread), change)
        bumped = along[figure].at(change := _NUDGE * along[figure].bump)
        law, spread = trade.law_of(bumped, 1 if opening > 1 else trade.uneventful_steps), none
        is_turned = figure.name == "correlation"
        law = replace(
            law, root=moved_root(root, law.correlation - base.correlation) if root is not None and is_turned else root
        )
        if bumped.start and opening > 1:
            # The variance that passes with time is taken from all the opening steps, which is less noisy.
            lost = np.sqrt(np.maximum(trade.law.variance[1] - law.variance[1], 0.0))
            law, spread = replace(law, variance=trade.law.variance), -np.outer(lost, lost) * law.correlation
        return Nudge(figure, bumped.market, law.spread(opening, spread), change)

    quotes = [figure for figure in figures if figure.name == "vol" and trade.has_quotes]
    chained = {*pairs, *quotes}
    nudged = (figure for figure in figures if figure not in chained)
    is_controlled = not (pairs and trade.claim_feels_correlation())
    return Pathwise(sampler, base.spread(opening, none), map(nudge, nudged), Chained(pairs, quotes), is_controlled)


def _stencil_makers(
    figures: Sequence[Figure], sized: Callable[[float], dict[Figure, Direction]]
) -> Iterator[Callable[[float], list[Stencil]]]:
    """For each group of figures that share their bumps, a function from the bumps' size to their stencils."""

    def of_spots(place: tuple[int, ...], size: float) -> list[Stencil]:
        first, *second = (sized(size)[Figure("delta", (asset,))] for asset in place)
        return [each for each in ([crossed(first, *second)] if second else of_spot(first)) if each.figure in figures]

    def of_other(figure: Figure, size: float) -> list[Stencil]:
        return list(filter(None, [central(sized(size)[figure])]))

    by_spot = [figure for figure in figures if figure.name in ("delta", "gamma")]
    yield from (partial(of_spots, place) for place in dict.fromkeys(figure.place for figure in by_spot))
    yield from (partial(of_other, figure) for figure in figures if figure.name not in ("delta", "gamma"))
