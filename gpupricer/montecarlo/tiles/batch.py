"""Prices a batch of trades on a tile, with any derivatives.

A pilot fits the controls and sees the discontinuities. A probe on other paths measures the bias of the call spreads and
of the time steps, which is then taken out. Last come the paths themselves.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.backends import Executor
from gpupricer.estimate import Estimate, deviations_of
from gpupricer.fusion import JobBatch, UntraceableError
from gpupricer.fusion.derivatives.discontinuities import Discontinuities
from gpupricer.fusion.derivatives.gradient import Smoothed
from gpupricer.fusion.kernel import BufferType
from gpupricer.methods.base import Trade
from gpupricer.methods.directions import directions
from gpupricer.methods.figures import Figure, Wanted
from gpupricer.methods.stencils import differences
from gpupricer.montecarlo.derivatives.call_spreads import spread_arguments
from gpupricer.montecarlo.derivatives.route import MOST_HALVINGS, UNSETTLED, Derivatives, Means, clearly_among
from gpupricer.montecarlo.derivatives.step_bias import is_worth_making
from gpupricer.montecarlo.importance import is_rare
from gpupricer.montecarlo.moments import fit_controls, gain_of_controls, no_fit
from gpupricer.montecarlo.noise.draws import PILOT, PRICING, PROBING
from gpupricer.montecarlo.noise.shared_paths import distinct_dates
from gpupricer.montecarlo.plan import plans_for
from gpupricer.montecarlo.results import to_result
from gpupricer.montecarlo.runs import Run, add_sums, pilot_size, piloted
from gpupricer.montecarlo.tiles import kernels
from gpupricer.montecarlo.tiles.layout import Layout, Leg, Steps
from gpupricer.montecarlo.tiles.legs import Tiled, legs_of, shared_of, stencils_for, tile_plans
from gpupricer.montecarlo.tiles.sweep import NetSweep, can_sweep
from gpupricer.montecarlo.tiles.tile import Call, Sampling, sums_on_tile, taking
from gpupricer.progress import Report, stage
from gpupricer.result import Result

_SMOOTHED, _BUFFERS = Smoothed(kernels.residuals), ("motions", "spots")
# A probe takes this share of the samples, in so many groups.
_PROBE_SHARE, _PROBE_GROUPS = 1 / 16, 16
# The bias of a call spread goes as the fourth power of its width.
_WIDTH_FALL = 16
# Derivatives take the controls where those cut the variance by this factor, since they double the work.
_LEAST_GAIN = 2
# A bias of so many standard errors is taken out well enough.
_SMALL_BIAS = 0.7
# For the progress bar, the share of the time that comes before the paths themselves.
_PROBING = 0.25


class _Probed(NamedTuple):
    """What would take the bias out of a trade's smoothed price and of each figure, in that order."""

    of_width: Means
    of_steps: Means
    is_unsettled: HostArray


def price_on_tile(executor: Executor, trades: Sequence[Trade], wanted: Wanted, progress: Report) -> dict[int, Result]:
    """By position. Those that need more than a tile can give, such as importance sampling, are left out."""
    steps = Steps()
    plans = {at: plan for at, plan in enumerate(tile_plans(trades)) if not (plan.unseen or plan.recipe.is_bounded)}
    tiled = {
        at: Tiled(Run(plan, None, no_fit(1, plan.settings.dtype), plan.groups), *leg)
        for (at, plan), leg in zip(plans.items(), legs_of([*plans.values()], steps), strict=True)
    }
    if not (found := tiled and _Batch(executor, [*tiled.values()], steps, wanted).priced(progress)):
        return {}
    priced = {at: trade for at, trade in tiled.items() if trade in found}
    tiled = {at: each for at, each in priced.items() if math.isfinite(each.run.moments.mean) and not is_rare(each.run)}
    if len(tiled) < len(priced) and any(each.is_net for each in found.values()):
        # The sweep has added in those that are now left out.
        again, positions = price_on_tile(executor, [trades[at] for at in tiled], wanted, lambda share: None), [*tiled]
        return {positions[at]: result for at, result in again.items()}
    lacking = [at for at, trade in tiled.items() if wanted.sensitivities and not found[trade].is_net]
    for at, own in zip(lacking, _sensitivities(executor, [(trades[at], tiled[at].run) for at in lacking]), strict=True):
        more = found[tiled[at]]
        found[tiled[at]] = Derivatives(own.estimates | more.estimates, own.warnings, own.of_figures | more.of_figures)
    return {at: to_result(each.run, wanted, found[each] if any(wanted) else None) for at, each in tiled.items()}


def _sensitivities(executor: Executor, priced: Sequence[tuple[Trade, Run]]) -> list[Derivatives]:
    """A trade's own take a reverse sweep of its own, which it can as well make alone."""
    if not priced:
        return []
    from gpupricer.montecarlo.derivatives.runs import differentiate

    alone = piloted(executor, plans_for([trade for trade, _ in priced]))
    runs = [replace(own, count=run.count, moments=run.moments) for own, (_, run) in zip(alone, priced, strict=True)]
    return differentiate(executor, runs, Wanted(sensitivities=True), lambda share: None)


class _Batch:
    def __init__(self, executor: Executor, trades: list[Tiled], steps: Steps, wanted: Wanted) -> None:
        self._executor, self._trades, self._steps, self._wanted = executor, trades, steps, wanted
        self._lead, self._dtype = trades[0].plan, trades[0].plan.settings.dtype
        assert self._lead.recipe.model.step_error
        self._step_error = self._lead.recipe.model.step_error
        self._sweep: NetSweep | None = None
        self._sweep_halvings = 0
        self._figures: dict[Tiled, list[Figure | None]] = {}
        # Every grid's times are in the probe's tree, so that a finer grid has the same Brownian motions.
        grids = {asset.grid for trade in trades for asset in trade.leg.assets}
        self._dates = distinct_dates(np.concatenate([np.frombuffer(grid) for grid in grids]))

    def priced(self, progress: Report) -> dict[Tiled, Derivatives]:
        wanted, lead = self._wanted, self._lead
        sweeps = wanted.sensitivities and can_sweep(self._trades)
        if not (trades := self._piloted(may_keep_controls=not sweeps)):
            return {}
        self._sweep = NetSweep(trades, wanted) if sweeps and can_sweep(trades) else None
        names = [name for name in wanted.greek_names if name == "gamma" or not self._sweep]
        for trade in trades:
            trade.stencils = list(stencils_for(trade, wanted, names))
        count = lead.samples // lead.groups
        probing = Sampling(PROBING, _PROBE_GROUPS, math.ceil(_PROBE_SHARE * lead.samples / _PROBE_GROUPS))
        probed = self._probed(trades, probing)
        progress(_PROBING)
        sampling, rest = Sampling(PRICING, lead.groups, count), stage(progress, _PROBING, 1 - _PROBING)
        found = self._measured(trades, sampling, progress=rest)
        return {trade: self._corrected(trade, found[trade], probed[trade]) for trade in trades}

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

    def _piloted(self, may_keep_controls: bool) -> list[Tiled]:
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

    def _measured(
        self,
        trades: Sequence[Tiled],
        sampling: Sampling,
        widening: int = 0,
        is_fine: bool = False,
        progress: Report = lambda share: None,
    ) -> dict[Tiled, dict[Figure | None, HostArray]]:
        """Each figure's mean in each group, and under None the smoothed price's. The paths themselves price too."""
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
        if self._sweep:
            halvings = self._sweep_halvings - widening
            sweeping = self._sweep.stages(layout, {each: self._smoothing(each, halvings) for each in trades})
        grams, *sums = self._sums(layout, [prices, smoothed, *sweeping], sampling, progress)
        if is_priced:
            add_sums({trade.run: gram[:, 0] for trade, gram in zip(trades, grams, strict=True)}, sampling.samples)
        of_legs, *of_sweep = ([each / sampling.whole_samples for each in own] for own in sums)
        found: dict[Tiled, dict[Figure | None, HostArray]] = {
            each: {None: np.zeros(sampling.groups)} for each in trades
        }
        values = (each[:, 0] for each in of_legs)
        for trade, own in legs.items():
            base, *bumped = (next(values) for _ in own)
            found[trade].update([(None, base), *differences(trade.stencils, bumped, base).items()])
        for trade, figures in self._sweep.read(layout, of_sweep).items() if self._sweep else ():
            found[trade].update(figures.items())
        return found

    def _smoothing(self, trade: Tiled, halvings: int) -> Mapping[str, Any]:
        assert trade.seen
        return spread_arguments(trade.plan, trade.seen, halvings, 1, self._dtype)

    def _probed(self, trades: Sequence[Tiled], sampling: Sampling) -> dict[Tiled, _Probed]:
        """Call spreads are narrowed while those twice as wide plainly give other figures."""
        usual, fine = (self._means(trades, sampling, is_fine=each) for each in (False, True))
        of_steps = {each: _scaled(fine[each], usual[each], 1 / (1 - 2**-self._step_error.order)) for each in trades}
        wide, searching = dict(usual), [each for each in trades if each.has_discontinuities and any(self._wanted)]
        is_unsettled = {each: np.zeros(len(self._figures[each]), bool) for each in trades}
        while searching:
            # The sweep's figures are those of all the trades together.
            wide |= self._means(trades if self._sweep else searching, sampling, widening=1)
            is_unsettled = {each: self._differs(each, usual[each], wide[each]) for each in trades}
            unsettled = {each: set(compress(self._figures[each], is_unsettled[each])) for each in trades}
            bumped = {each: {stencil.figure for stencil in each.stencils} for each in trades}
            searching = [each for each in trades if unsettled[each] & bumped[each] and each.halvings < MOST_HALVINGS]
            for trade in searching:
                trade.halvings += 1
            if any(unsettled[each] - bumped[each] for each in trades) and self._sweep_halvings < MOST_HALVINGS:
                self._sweep_halvings, searching = self._sweep_halvings + 1, list(trades)
            usual |= self._means(trades if self._sweep and searching else searching, sampling)
        of_width = {each: _scaled(usual[each], wide[each], 1 / (_WIDTH_FALL - 1)) for each in trades}
        return {each: _Probed(of_width[each], of_steps[each], is_unsettled[each]) for each in trades}

    def _means(self, trades: Sequence[Tiled], sampling: Sampling, **how: Any) -> dict[Tiled, Means]:
        found = self._measured(trades, sampling, **how) if trades else {}
        self._figures |= {trade: list(own) for trade, own in found.items()}
        return {trade: Means(np.column_stack([*own.values()]), own[None]) for trade, own in found.items()}

    def _differs(self, trade: Tiled, narrow: Means, wide: Means) -> HostArray:
        """For each figure, whether the bias that the narrower width leaves is plain, and matters beside the error.

        Too few of a probe's paths feel a single quote for that to be judged.
        """
        is_judged = np.array([bool(each and each.name != "vol") for each in self._figures[trade]])
        clearly = clearly_among(max(is_judged.sum(), 1) * (len(self._figures) if self._sweep else 1))
        (change, noise), stderr = narrow.change_from(wide), narrow.stderr * math.sqrt(_PROBE_SHARE)
        return np.asarray(is_judged & (change > clearly * noise) & (change > (_WIDTH_FALL - 1) * _SMALL_BIAS * stderr))

    def _corrected(self, trade: Tiled, found: dict[Figure | None, HostArray], probed: _Probed) -> Derivatives:
        """Puts the price's correction in its run, and gives the derivatives with theirs."""
        run, (of_width, of_steps, is_unsettled) = trade.run, probed
        step_error = self._step_error
        # Noise adds to the square of an estimate, and so is taken from it.
        left = step_error.relative_error * 2**-step_error.order
        left *= np.sqrt(np.maximum(of_steps.mean**2 - of_steps.stderr**2, 0.0))
        run.correction, run.step_bias = Estimate.of_groups(of_steps.figures[:, 0], "probe"), float(left[0])
        warnings = [warning] if (warning := trade.needs_bumps.warning) else []
        derivatives = Derivatives(warnings=warnings, is_net=bool(self._sweep))
        if self._sweep:
            every = directions(run.plan.trade.product, run.plan.market, self._wanted)
            derivatives.estimates = {each.figure: Estimate() for each in every}
        if not (figures := [figure for figure in found if figure]):
            return derivatives
        main, clearly = Means(np.column_stack([*found.values()]), found[None]), clearly_among(len(figures))
        is_made = is_worth_making(of_steps.mean, of_steps.stderr, main.stderr, clearly)
        # An asset's quotes go with its vega, which they must add up to.
        vegas = {each.place[0]: is_made[at] for at, each in enumerate(figures, 1) if each.name == "vega"}
        for at, figure in enumerate(figures, 1):
            if figure.name == "vol":
                is_made[at] = vegas.get(figure.place[0] if run.plan.market.assets > 1 else 0, False)
        corrections = of_width.figures + np.where(is_made, of_steps.figures, 0.0)
        values, own, more = main.mean + corrections.mean(axis=0), *map(deviations_of, (main.figures, corrections))
        for at, figure in enumerate(figures, 1):
            estimate = Estimate.sampled(values[at], own[:, at], other_error=left[at] * is_made[at])
            derivatives.estimates[figure] = estimate + Estimate.sampled(0.0, more[:, at], "probe")
            if is_unsettled[at]:
                derivatives.of_figures[figure] = UNSETTLED.format(figure=figure, error=abs(of_width.mean[at]))
        return derivatives


def _scaled(first: Means, second: Means, factor: float) -> Means:
    """Of their difference."""
    return first._replace(figures=factor * (first.figures - second.figures))
