"""Runs a batch of trades on a tile: first a pilot, and then any paths, for each figure's mean in each group."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.backends import Executor
from gpupricer.fusion import JobBatch, UntraceableError
from gpupricer.fusion.derivatives.discontinuities import Discontinuities
from gpupricer.fusion.derivatives.gradient import Smoothed
from gpupricer.fusion.kernel import BufferType
from gpupricer.methods.figures import Figure
from gpupricer.methods.stencils import differences
from gpupricer.montecarlo.derivatives.call_spreads import spread_arguments
from gpupricer.montecarlo.moments import fit_controls, gain_of_controls
from gpupricer.montecarlo.noise.draws import PILOT, PRICING
from gpupricer.montecarlo.noise.shared_paths import distinct_dates
from gpupricer.montecarlo.runs import add_sums, pilot_size
from gpupricer.montecarlo.tiles import kernels
from gpupricer.montecarlo.tiles.layout import Layout, Leg, Steps
from gpupricer.montecarlo.tiles.legs import Tiled, shared_of
from gpupricer.montecarlo.tiles.sweep import NetSweep
from gpupricer.montecarlo.tiles.tile import Call, Sampling, sums_on_tile, taking
from gpupricer.progress import Report

_SMOOTHED, _BUFFERS = Smoothed(kernels.residuals), ("motions", "spots")
# Derivatives take the controls where those cut the variance by this factor, since they double the work.
_LEAST_GAIN = 2
# Each figure's mean in each group, and under None the smoothed price's.
GroupMeans: TypeAlias = dict[Figure | None, HostArray]


class TileSampler:
    def __init__(self, executor: Executor, trades: list[Tiled], steps: Steps) -> None:
        self._executor, self._trades, self._steps = executor, trades, steps
        self._lead, self._dtype = trades[0].plan, trades[0].plan.settings.dtype
        # Where only the net is wanted, and how often its call spreads have been halved.
        self.sweep: NetSweep | None = None
        self.sweep_halvings = 0
        # Every grid's times are in the probe's tree, so that a finer grid has the same Brownian motions.
        grids = {asset.grid for trade in trades for asset in trade.leg.assets}
        self._dates = distinct_dates(np.concatenate([np.frombuffer(grid) for grid in grids]))

    def _sums(
        self,
        layout: Layout,
        stages: Sequence[Sequence[Call]],
        sampling: Sampling,
        progress: Report = lambda share: None,
    ) -> list[list[HostArray]]:
        filling = layout.stages()
        sums, ran_on = sums_on_tile(self._executor, [*filling, *stages], layout.shapes, self._dtype, sampling, progress)
        for trade in self._trades:
            trade.run.provenances |= ran_on
        return sums[len(filling) :]

    def _price_call(self, layout: Layout, trade: Tiled) -> Call:
        takes = taking("stream", *_BUFFERS)
        return Call(kernels.sample, layout.reader(trade.leg), takes, {"fit": trade.run.fit[None]}, is_price=True)

    def piloted(self, may_keep_controls: bool) -> list[Tiled]:
        """Those whose discontinuities can all be smoothed."""
        layout = Layout([trade.leg for trade in self._trades], self._steps, self._dates, False)
        trades = [trade for trade in self._trades if self._discontinuities(layout, trade.leg) is not None]
        sampling, survey = Sampling(PILOT, 1, pilot_size(self._lead)), Smoothed.survey(1, self._dtype)
        [grams] = self._sums(layout, [[self._price_call(layout, trade) for trade in trades]], sampling)
        piloted_on = {trade: gram for trade, gram in zip(trades, grams, strict=True) if np.isfinite(gram).all()}
        trades = list(piloted_on)
        for trade, gram in piloted_on.items():
            trade.run.fit = fit_controls(gram[0], self._dtype)
            trade.keeps_controls = may_keep_controls and gain_of_controls(gram[0, 0], trade.run.fit[0]) > _LEAST_GAIN
        surveys = [self._smoothed_call(layout, trade, trade.smoothed_leg, survey) for trade in trades]
        for trade, sums in zip(trades, self._sums(layout, [surveys], sampling)[0], strict=True):
            seen = Discontinuities.of(sums[0] / sampling.whole_samples, self._dtype)
            count = self._discontinuities(layout, trade.smoothed_leg) or 1
            trade.seen = Discontinuities(*(column[:count] for column in seen))
        return [trade for trade in trades if trade.seen and not trade.seen.has_ties.any()]

    def _smoothed_call(self, layout: Layout, trade: Tiled, leg: Leg, arguments: Mapping[str, Any]) -> Call:
        return Call(_SMOOTHED, layout.reader(leg), taking(*_BUFFERS), {**arguments, "fit": trade.run.fit[None]})

    def _discontinuities(self, layout: Layout, leg: Leg) -> int | None:
        widths = {"fit": self._trades[0].run.fit.shape[1]} | {name: layout.shapes[name][1] for name in _BUFFERS}
        types = tuple((name, BufferType(self._dtype, width)) for name, width in widths.items())
        try:
            return _SMOOTHED.discontinuities(JobBatch.of([layout.reader(leg)]).layout, types, self._dtype)
        except UntraceableError:
            return None

    def measured(
        self,
        trades: Sequence[Tiled],
        sampling: Sampling,
        widening: int = 0,
        is_fine: bool = False,
        progress: Report = lambda share: None,
    ) -> dict[Tiled, GroupMeans]:
        """With call spreads `widening` halvings wider. The pricing stream's paths also go into each trade's run."""
        is_priced = sampling.stream == PRICING
        legs = {each: [each.smoothed_leg, *each.bumped_legs] for each in trades}
        dates = shared_of(self._lead).dates if is_priced else self._dates
        layout = Layout([leg for own in legs.values() for leg in own], self._steps, dates, is_fine)
        smoothing = {each: self._smoothing(each, each.halvings - widening) for each in trades}
        legs = {each: own for each, own in legs.items() if each.stencils or not is_priced}
        smoothed = [
            self._smoothed_call(layout, trade, leg, smoothing[trade]) for trade, own in legs.items() for leg in own
        ]
        prices = [self._price_call(layout, trade) for trade in trades if is_priced]
        sweeping = []
        if self.sweep:
            halvings = self.sweep_halvings - widening
            sweeping = self.sweep.stages(layout, {each: self._smoothing(each, halvings) for each in trades})
        grams, *sums = self._sums(layout, [prices, smoothed, *sweeping], sampling, progress)
        if is_priced:
            add_sums({trade.run: gram[:, 0] for trade, gram in zip(trades, grams, strict=True)}, sampling.samples)
        of_legs, *of_sweep = ([each / sampling.whole_samples for each in own] for own in sums)
        found: dict[Tiled, GroupMeans] = {each: {None: np.zeros(sampling.groups)} for each in trades}
        values = (each[:, 0] for each in of_legs)
        for trade, own in legs.items():
            base, *bumped = (next(values) for _ in own)
            found[trade].update([(None, base), *differences(trade.stencils, bumped, base).items()])
        for trade, figures in self.sweep.read(layout, of_sweep).items() if self.sweep else ():
            found[trade].update(figures.items())
        return found

    def _smoothing(self, trade: Tiled, halvings: int) -> Mapping[str, Any]:
        assert trade.seen
        return spread_arguments(trade.plan, trade.seen, halvings, 1, self._dtype)
