"""Chooses each figure's route, and says how the market moves for it.

Gamma needs no second derivative. Spreading today's spots by a small covariance adds half of gamma times that to the
price, and so does adding it to the steps before the product first looks at the spots.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from gpupricer.fusion import equals_among, state_arrays
from gpupricer.methods.directions import SMALLEST_BUMP, Direction, directions
from gpupricer.methods.figures import Figure, Place, Wanted, is_singular, least_eigenvalue
from gpupricer.methods.stencils import Stencil, central, crossed, curvature, of_spot
from gpupricer.montecarlo.derivatives.chain import NUDGE, Chain, Nudge
from gpupricer.montecarlo.plan import Plan, job_in, with_particles
from gpupricer.montecarlo.walk import leg_today
from gpupricer.numerics import correlation_factor, moved_root
from gpupricer.products import event_dates

# For gamma, a nudge is this share of the least variance that the opening steps have in any direction.
_SPREAD = 1e-6
# Spreading gives a noisy gamma if the opening steps have under the first share of the variance, or the correlation has
# an eigenvalue under the second. Bumps then do better, but for many assets or with early exercise.
_LEAST_OPENING, _LEAST_EIGENVALUE, _FEW_ASSETS = 1 / 400, 5e-4, 3
# Past this many, the entries of a correlation matrix are not nudged one by one.
_MOST_NUDGED_PAIRS = 45
# With early exercise on more assets than these, twins and then controls would not fit in a GPU's registers. Doing
# without controls widens the error bars of a ten-asset best-of or basket by 1 to 2 times.
_MOST_WITH_TWINS, _MOST_WITH_CONTROLS = 3, 5
# Gammas share a job up to this many bumped markets x assets, since its code grows with them.
_MOST_BUMPED_LEGS = 36

_GIVEN_RULE = "derivatives other than delta and gamma hold only as far as the thresholds are the best ones"


class DerivativePlan(NamedTuple):
    figures: list[Figure]
    # Those that a path's own derivative gives. The others come from bumps.
    pathwise: list[Figure]
    # The first steps, over which the spots are spread for gamma, or 0.
    opening: int
    # From the size of the bumps, relative to the usual one, to how the market moves for each first derivative.
    directions: Callable[[float], dict[Figure, Direction]]
    warnings: list[str]


def plan_derivatives(plan: Plan, wanted: Wanted) -> DerivativePlan:
    timeline, market, product, names = plan.timeline, plan.market, plan.trade.product, wanted.greek_names
    uneventful = uneventful_steps(plan)

    @cache
    def sized(size: float) -> dict[Figure, Direction]:
        return {
            each.figure: each for each in directions(product, market, wanted, size, float(timeline.times[uneventful]))
        }

    figures = [figure for figure in sized(1.0) if figure.is_field or figure.name in names]
    if "gamma" in names:
        pairs = combinations(range(timeline.assets), 2) if wanted.cross_gammas else ()
        figures += [Figure("gamma", place) for place in (*zip(range(timeline.assets)), *pairs)]
    bumped, warnings = _needs_bumps(plan)
    opening = _opening(plan) if "gamma" in names and "gamma" not in bumped else 0
    pathwise = [figure for figure in figures if figure.name not in bumped and (opening or figure.name != "gamma")]
    return DerivativePlan(figures, pathwise, opening, sized, warnings)


def uneventful_steps(plan: Plan) -> int:
    """The first steps, in which nothing happens and no curve has a pillar. For theta, time passes in these."""
    pillars = plan.timeline.nodes(plan.market.pillars(plan.trade.product.maturity))
    return max(int(pillars.min(initial=_steps_to_first_date(plan))), 1)


def _needs_bumps(plan: Plan) -> tuple[set[str], list[str]]:
    """The names of the figures that a path's own derivative would get wrong, and any warnings."""
    timeline, model = plan.timeline, plan.recipe.model
    of_model = model.needs_bumps(plan.market, timeline)
    names, warnings = set(of_model.names), [of_model.warning] if of_model.warning else []
    if not model.takes_opening:
        names.add("gamma")
    if not timeline.variance[timeline.spans > 0].all():
        names |= {"vol", "vega", "gamma", "theta"}
    if plan.settings.thresholds is not None:
        names, warnings = names | {"delta", "gamma"}, [*warnings, _GIVEN_RULE]
    return names, warnings


def _steps_to_first_date(plan: Plan) -> int:
    timeline = plan.timeline
    dates = np.append(plan.exercise_nodes, timeline.nodes(event_dates(plan.trade.product)))
    # A dividend is a step of its own, so its first node is the one before.
    return int(min([*dates[dates > 0], *np.flatnonzero(timeline.cash.any(axis=1)) - 1, len(timeline.times) - 1]))


def _opening_steps(plan: Plan) -> int:
    return 1 if plan.market.has_random_vol else _steps_to_first_date(plan)


def _opening(plan: Plan) -> int:
    """The first steps, of which only the end matters, or 0 where spreading them is no way to gamma."""
    timeline, market = plan.timeline, plan.market
    moved = replace(timeline, forward=timeline.forward * (1 + SMALLEST_BUMP * np.arange(1, timeline.assets + 1)))
    starts = (state_arrays(leg_today(job).state) for job in (plan.job, job_in(plan, market, moved)))
    if plan.recipe.product.reads_today(plan.trade.product) or not all(map(np.array_equal, *starts)):
        return 0
    steps = _opening_steps(plan)
    variance = timeline.variance[: steps + 1].sum(axis=0)
    if not variance.all() or least_eigenvalue(market) < _LEAST_EIGENVALUE:
        return 0
    is_noisy = (variance < _LEAST_OPENING * timeline.variance.sum(axis=0)).any()
    return 0 if is_noisy and timeline.assets <= _FEW_ASSETS and not plan.job.policy else steps


def chain_for(routes: DerivativePlan, plan: Plan) -> Chain:
    """To the figures that are found pathwise, on the grid that the routes were planned for or on another."""
    market, timeline, figures, uneventful = plan.market, plan.timeline, routes.pathwise, uneventful_steps(plan)
    opening = _opening_steps(plan) if routes.opening else 0
    pairs = [figure for figure in figures if figure.name == "correlation" and figure.place]
    pairs = pairs if len(pairs) > _MOST_NUDGED_PAIRS else []
    quotes = [figure for figure in figures if figure.name == "vol" and plan.recipe.model.quote_derivatives]
    root = None if market.assets == 1 or is_singular(market) else correlation_factor(timeline.correlation)
    base, none = replace(timeline, root=root), np.zeros(timeline.correlation.shape)
    total_vols = np.sqrt(least_eigenvalue(market) * timeline.variance[: opening + 1].sum(axis=0)) if opening else none

    def of_gamma(figure: Figure) -> Nudge:
        row, column, spread = figure.place[0], figure.place[-1], none.copy()
        spread[row, column] = spread[column, row] = _SPREAD * total_vols[row] * total_vols[column]
        return Nudge(figure, market, base.spread(opening, spread), 0.5 * float(market.spots @ spread @ market.spots))

    def of_other(figure: Figure) -> Nudge:
        direction, spread = routes.directions(1.0)[figure], none
        bumped = direction.at(change := NUDGE * direction.bump)
        moved = timeline.in_market(bumped.market, bumped.start, 1 if opening > 1 else uneventful)
        moved = replace(
            moved, root=root if root is None else moved_root(root, moved.correlation - timeline.correlation)
        )
        moved = replace(moved, quanto=None) if timeline.quanto is None else moved
        if bumped.start and opening > 1:
            # The variance that passes with time is taken from all the opening steps, which is less noisy.
            lost = np.sqrt(np.maximum(timeline.variance[1] - moved.variance[1], 0.0))
            moved, spread = replace(moved, variance=timeline.variance), -np.outer(lost, lost) * moved.correlation
        return Nudge(figure, bumped.market, moved.spread(opening, spread), change)

    chained = {*pairs, *quotes}
    nudges = ((of_gamma if figure.name == "gamma" else of_other)(figure) for figure in figures if figure not in chained)
    return Chain(_for_adjoints(plan, has_chained_pairs=bool(pairs)), base.spread(opening, none), nudges, pairs, quotes)


def _for_adjoints(plan: Plan, has_chained_pairs: bool) -> Plan:
    """Without the twins or the controls that its derivative cannot take. Any leverage is held: see leverage.py."""
    plan = with_particles(plan, is_held=True)
    job, early_assets = plan.job, plan.timeline.assets if plan.job.policy else 0
    noise = replace(job.noise, antithetic=job.noise.antithetic and early_assets <= _MOST_WITH_TWINS)
    is_controlled = job.is_controlled and early_assets <= _MOST_WITH_CONTROLS
    if is_controlled and has_chained_pairs:
        other = job_in(plan, plan.market, replace(plan.timeline, correlation=np.ones_like(plan.timeline.correlation)))
        is_controlled = len(equals_among([job.claim, other.claim])) == 1
    return replace(plan, job=replace(job, noise=noise, is_controlled=is_controlled))


def stencil_makers(routes: DerivativePlan, figures: Sequence[Figure]) -> Iterator[Callable[[float], list[Stencil]]]:
    """For each group of figures that share their bumps, a function from the bumps' size to their stencils."""

    def of_spots(place: tuple[int, ...], size: float) -> list[Stencil]:
        first, *second = (routes.directions(size)[Figure("delta", (asset,))] for asset in place)
        return [each for each in ([crossed(first, second[0])] if second else of_spot(first)) if each.figure in figures]

    def of_other(figure: Figure, size: float) -> list[Stencil]:
        return list(filter(None, [central(routes.directions(size)[figure])]))

    by_spot = [figure for figure in figures if figure.name in ("delta", "gamma")]
    yield from (cache(partial(of_spots, place)) for place in dict.fromkeys(figure.place for figure in by_spot))
    yield from (cache(partial(of_other, figure)) for figure in figures if figure.name not in ("delta", "gamma"))


def gamma_makers(
    routes: DerivativePlan, gammas: Sequence[Figure], assets: int
) -> Iterator[Callable[[float], list[Stencil]]]:
    """As `stencil_makers`, for gammas with no delta beside them. Those take fewer markets, and several share a job."""

    def of_places(places: Sequence[Place], size: float) -> list[Stencil]:
        # The bias then goes as the fourth power of the size, as a call spread's does.
        moves = routes.directions(size**2)
        return [curvature(*(moves[Figure("delta", (asset,))] for asset in place)) for place in places]

    for length in (1, 2):
        places = [figure.place for figure in gammas if len(figure.place) == length]
        count = max(_MOST_BUMPED_LEGS // (2**length * assets), 1)
        yield from (cache(partial(of_places, places[first : first + count])) for first in range(0, len(places), count))
