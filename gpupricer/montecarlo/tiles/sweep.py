"""A whole book's first derivatives, from one reverse sweep through each asset (Savine, 2018).

Each payoff's derivatives to the log returns go into the tile. They are added up, in the quantities held, and the sums
are swept back through the model. What that finds is no one trade's, and is credited to the first that has the input.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.fusion import Table
from gpupricer.fusion.derivatives.gradient import Gradient
from gpupricer.methods.directions import Direction, directions
from gpupricer.methods.figures import Figure, Wanted, given_fields
from gpupricer.methods.timeline import Timeline, first_nodes
from gpupricer.models import Market
from gpupricer.montecarlo.derivatives.chain import NUDGE, Chain, Nudge
from gpupricer.montecarlo.derivatives.pathwise import tape_length
from gpupricer.montecarlo.moments import no_fit
from gpupricer.montecarlo.plan import Plan, without_controls
from gpupricer.montecarlo.tiles import kernels
from gpupricer.montecarlo.tiles.layout import AssetMarket, Layout, Motion
from gpupricer.montecarlo.tiles.legs import Tiled, shared_of
from gpupricer.montecarlo.tiles.tile import Call, taking
from gpupricer.products import Vanilla

# The fields of which a trade has one, however many its assets.
_COMMON = ("rate", "funding_spread")
# Below this eigenvalue the correlation's inverse, and so the noise of its derivatives, is too large.
_LEAST_EIGENVALUE = 1e-4


def _units(trade: Tiled) -> float:
    return shared_of(trade.plan).units or 0.0


def _covariance(motions: Sequence[Motion]) -> HostArray:
    weights = [dict(motion) for motion in motions]
    loadings = np.array([[own.get(factor, 0.0) for factor in sorted(set().union(*weights))] for own in weights])
    return np.asarray(loadings @ loadings.T)


def can_sweep(trades: Sequence[Tiled]) -> bool:
    """Whether only the net is wanted, and every trade gives each input for one asset or pair in the same way."""
    if not all(each.is_smooth and shared_of(each.plan).units is not None for each in trades):
        return False
    forms, motions = set(), list(dict.fromkeys(asset.motions[0] for each in trades for asset in each.leg.assets))
    for market in (each.plan.market for each in trades):
        fields = given_fields(market)
        correlation, by_asset = fields.pop("correlation", None), (fields[name] for name in fields.keys() - _COMMON)
        if market.assets > 1 and not all(isinstance(own, tuple) and own[1:] for own in by_asset):
            return False
        forms |= {frozenset(fields), *([type(correlation)] if market.assets > 1 else [])}
    is_alike = len(forms) == 1 + any(each.plan.market.assets > 1 for each in trades)
    is_held = any(map(_units, trades))
    return is_alike and is_held and bool(np.linalg.eigvalsh(_covariance(motions))[0] > _LEAST_EIGENVALUE)


def _nudges(every: Sequence[Direction], timeline: Timeline, shortened: int) -> Iterator[Nudge]:
    for direction in every:
        market, start = direction.at(change := NUDGE * direction.bump)
        yield Nudge(direction.figure, market, timeline.in_market(market, start, shortened), change)


def _directions(plan: Plan, product: Any, market: Market[Any], wanted: Wanted) -> tuple[list[Direction], list[Figure]]:
    """Those to nudge, and the quotes of any surface."""
    every = directions(product, market, Wanted(wanted.greeks, wanted.sensitivities))
    quotes = [each.figure for each in every if each.figure.name == "vol" and plan.recipe.model.quote_derivatives]
    return [each for each in every if each.figure.name != "correlation" and each.figure not in quotes], quotes


class _AssetChain(Chain):
    def __init__(self, plan: Plan, asset: AssetMarket, sweep: kernels.Sweep, *chained: Any) -> None:
        self._asset, self._sweep = asset, sweep
        super().__init__(replace(plan, market=asset.market), *chained)

    def _job_in(self, market: Market[Any], timeline: Timeline) -> Any:
        dynamics = replace(self._asset, market=market).dynamics(timeline)
        return self._sweep._replace(asset=self._sweep.asset._replace(dynamics=(dynamics,)))


class NetSweep:
    def __init__(self, trades: Sequence[Tiled], wanted: Wanted) -> None:
        self._trades, self._wanted, self._chains = [each for each in trades if _units(each)], wanted, {}
        for trade in self._trades:
            plan = without_controls(trade.plan)
            nudged, _ = _directions(plan, plan.trade.product, plan.market, wanted)
            self._chains[trade] = Chain(plan, plan.timeline, _nudges(nudged, plan.timeline, 1), (), ())
        # Each asset's first trade, and its place in that.
        self._holders = {asset: (each, at) for each in self._trades[::-1] for at, asset in enumerate(each.leg.assets)}
        self._motions = list(dict.fromkeys(asset.motions[0] for asset in self._holders))
        self._of_assets: dict[tuple[AssetMarket, int], _AssetChain] = {}

    def stages(self, layout: Layout, smoothing: Mapping[Tiled, Mapping[str, Any]]) -> list[list[Call]]:
        """Adds its buffers to the layout. `smoothing` has each trade's arguments for its call spreads."""
        payoffs, terms, first = [], defaultdict[AssetMarket, list[tuple[int, int, float]]](list), 0
        for trade, chain in self._chains.items():
            reader, nodes = layout.reader(trade.leg._replace(job=chain.job), first), len(trade.leg.times)
            arguments = {**smoothing[trade], "fit": no_fit(1, trade.plan.settings.dtype)[None]}
            function = Gradient(kernels.residuals, (tape_length(nodes - 1),))
            payoffs.append(Call(function, reader, taking("motions", "spots", "adjoints"), arguments))
            for at, (asset, rows) in enumerate(zip(trade.leg.assets, reader.rows, strict=True)):
                sources = first + np.arange(1, nodes) * len(reader.rows) + at
                terms[asset] += [(*pair, _units(trade)) for pair in zip(rows.rows[1:], sources, strict=True)]
            first += nodes * len(reader.rows)
        spots, twins = layout.shapes["spots"]
        # The last row of the totals stays 0, for the nodes that nothing reads.
        layout.shapes |= {"adjoints": (first, twins), "totals": (spots + 1, twins)}
        adding = [
            Call(kernels.add_rows, _sums(terms[each]), taking(source="adjoints", target="totals"))
            for each in self._holders
        ]
        sharp = Gradient.sharp(0, self._trades[0].plan.settings.dtype)
        sweeps = [self._sweep_of(layout, asset) for asset in self._holders]
        lengths = tape_length(max(int(each.asset.steps) for each in sweeps)), tape_length(len(self._motions))
        function = Gradient(kernels.weighted_returns, lengths)
        return [payoffs, adding, [Call(function, each, taking("motions", "totals"), sharp) for each in sweeps]]

    def _sweep_of(self, layout: Layout, asset: AssetMarket) -> kernels.Sweep:
        read = layout.read[asset]
        rows = np.full(read[-1] + 1, layout.shapes["spots"][0])
        rows[read] = layout.first_spots[asset] + np.arange(len(read))
        motions = self._motions if self._wanted.sensitivities and self._motions[1:] else []
        tables = np.array([int(layout.first_rows[each]) for each in motions] or [0]), np.zeros(max(len(motions), 1))
        return kernels.Sweep(layout.asset(asset), Table(rows), np.uint64(len(motions)), *map(Table, tables))

    def _chain_of(self, layout: Layout, asset: AssetMarket) -> _AssetChain:
        timeline, plan = layout.timeline(asset), self._holders[asset][0].plan
        if (key := (asset, len(timeline.times))) not in self._of_assets:
            horizon = min(each.horizon for each in self._trades if asset in each.leg.assets)
            # Only the size of each nudge depends on the product.
            nudged, quotes = _directions(
                plan, Vanilla(type="put", strike=1, maturity=horizon), asset.market, self._wanted
            )
            nudges = _nudges(nudged, timeline, max(int(first_nodes(timeline.times, horizon)), 1))
            self._of_assets[key] = _AssetChain(plan, asset, self._sweep_of(layout, asset), timeline, nudges, (), quotes)
        return self._of_assets[key]

    def read(self, layout: Layout, means: Sequence[Sequence[HostArray]]) -> dict[Tiled, dict[Figure, HostArray]]:
        """From the means of its stages, to each figure's mean in each group."""
        found: dict[Tiled, dict[Figure, HostArray]] = {}
        for (trade, chain), own in zip(self._chains.items(), means[0], strict=True):
            found[trade] = dict(zip(chain.figures, chain.applied(own[:, 1:])[0].T, strict=True))

        def credit(trade: Tiled, figure: Figure, net: HostArray) -> None:
            found[trade][figure] = found[trade].get(figure, 0.0) + net / _units(trade)

        leaning = np.zeros((len(means[2][0]), len(self._motions), len(self._motions)))
        for (asset, (trade, at)), own in zip(self._holders.items(), means[2], strict=True):
            chain = self._chain_of(layout, asset)
            for figure, net in zip(chain.figures, chain.applied(own[:, 1:])[0].T, strict=True):
                credit(trade, _in_trade(figure, trade.plan.market, at), net)
            places = [int(chain.places.leaning[other]) + 1 for other in range(len(self._motions))]
            leaning[:, self._motions.index(asset.motions[0])] += own[:, places] if self._wanted.sensitivities else 0.0
        # Adding half of a change in the correlation, times its inverse, to the motions gives them that change.
        halves, credited = 0.5 * leaning @ np.linalg.inv(_covariance(self._motions)), set[frozenset[int]]()
        for trade in self._trades if self._wanted.sensitivities else ():
            numbers = [self._motions.index(asset.motions[0]) for asset in trade.leg.assets]
            is_matrix = isinstance(getattr(trade.plan.market.model, "correlation", None), tuple)
            for pair in combinations(range(len(numbers)), 2):
                row, column = (numbers[at] for at in pair)
                if frozenset((row, column)) not in credited:
                    credited.add(frozenset((row, column)))
                    figure = Figure("correlation", pair if is_matrix else (), is_field=True)
                    credit(trade, figure, halves[:, row, column] + halves[:, column, row])
        return found


def _sums(terms: Sequence[tuple[int, int, float]]) -> kernels.Sums:
    """Each term has its target, its source and its weight."""
    targets, sources, weights = (np.array(column) for column in zip(*sorted(terms), strict=True))
    rows, firsts = np.unique(targets, return_index=True)
    tables = map(Table, (np.append(firsts, len(terms)), sources, weights.astype(np.float64), rows))
    return kernels.Sums(np.uint64(len(rows)), *tables, np.uint64(1))  # type: ignore[call-arg]


def _in_trade(figure: Figure, market: Market[Any], asset: int) -> Figure:
    """One asset's figure, as a trade that has that asset names it."""
    if not figure.is_field:
        return figure if figure.name in ("rho", "theta") else figure._replace(place=(asset,))
    is_by_asset = isinstance(getattr(market.model, figure.name), tuple)
    return figure._replace(place=(asset, *figure.place)) if is_by_asset else figure
