"""The bias that call spreads and time steps give a tile's figures: measured on other paths, and then taken out."""

import math
from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.estimate import Estimate, deviations_of
from gpupricer.methods.directions import directions
from gpupricer.methods.figures import Figure, Wanted
from gpupricer.montecarlo.derivatives.route import MOST_HALVINGS, UNSETTLED, Derivatives, Means, clearly_among
from gpupricer.montecarlo.derivatives.step_bias import is_worth_making
from gpupricer.montecarlo.noise.draws import PROBING
from gpupricer.montecarlo.tiles.legs import Tiled
from gpupricer.montecarlo.tiles.sampler import GroupMeans, TileSampler
from gpupricer.montecarlo.tiles.tile import Sampling

# A probe takes this share of the samples, in so many groups.
_PROBE_SHARE, _PROBE_GROUPS = 1 / 16, 16
# The bias of a call spread goes as the fourth power of its width.
_WIDTH_FALL = 16
# A bias of so many standard errors is taken out well enough.
_SMALL_BIAS = 0.7


class _Probed(NamedTuple):
    """What would take the bias out of a trade's smoothed price and of each figure, in that order."""

    of_width: Means
    of_steps: Means
    is_unsettled: HostArray


class Probe:
    def __init__(self, sampler: TileSampler, trades: Sequence[Tiled], wanted: Wanted) -> None:
        self._sampler, self._wanted, lead = sampler, wanted, trades[0].plan
        assert lead.recipe.model.step_error
        self._step_error = lead.recipe.model.step_error
        self._sampling = Sampling(PROBING, _PROBE_GROUPS, math.ceil(_PROBE_SHARE * lead.samples / _PROBE_GROUPS))
        self._figures: dict[Tiled, list[Figure | None]] = {}
        self._found = self._probed(trades)

    def _probed(self, trades: Sequence[Tiled]) -> dict[Tiled, _Probed]:
        """Call spreads are narrowed while those twice as wide plainly give other figures."""
        sampler = self._sampler
        usual, fine = (self._means(trades, is_fine=each) for each in (False, True))
        of_steps = {each: _scaled(fine[each], usual[each], 1 / (1 - 2**-self._step_error.order)) for each in trades}
        wide, searching = dict(usual), [each for each in trades if each.has_discontinuities and any(self._wanted)]
        is_unsettled = {each: np.zeros(len(self._figures[each]), bool) for each in trades}
        while searching:
            # The sweep's figures are those of all the trades together.
            wide |= self._means(trades if sampler.sweep else searching, widening=1)
            is_unsettled = {each: self._differs(each, usual[each], wide[each]) for each in trades}
            unsettled = {each: set(compress(self._figures[each], is_unsettled[each])) for each in trades}
            bumped = {each: {stencil.figure for stencil in each.stencils} for each in trades}
            searching = [each for each in trades if unsettled[each] & bumped[each] and each.halvings < MOST_HALVINGS]
            for trade in searching:
                trade.halvings += 1
            if any(unsettled[each] - bumped[each] for each in trades) and sampler.sweep_halvings < MOST_HALVINGS:
                sampler.sweep_halvings, searching = sampler.sweep_halvings + 1, list(trades)
            usual |= self._means(trades if sampler.sweep and searching else searching)
        of_width = {each: _scaled(usual[each], wide[each], 1 / (_WIDTH_FALL - 1)) for each in trades}
        return {each: _Probed(of_width[each], of_steps[each], is_unsettled[each]) for each in trades}

    def _means(self, trades: Sequence[Tiled], **how: Any) -> dict[Tiled, Means]:
        found = self._sampler.measured(trades, self._sampling, **how) if trades else {}
        self._figures |= {trade: list(own) for trade, own in found.items()}
        return {trade: Means(np.column_stack([*own.values()]), own[None]) for trade, own in found.items()}

    def _differs(self, trade: Tiled, narrow: Means, wide: Means) -> HostArray:
        """For each figure, whether the bias that the narrower width leaves is plain, and matters beside the error.

        Too few of a probe's paths feel a single quote for that to be judged.
        """
        is_judged = np.array([bool(each and each.name != "vol") for each in self._figures[trade]])
        clearly = clearly_among(max(is_judged.sum(), 1) * (len(self._figures) if self._sampler.sweep else 1))
        (change, noise), stderr = narrow.change_from(wide), narrow.stderr * math.sqrt(_PROBE_SHARE)
        return np.asarray(is_judged & (change > clearly * noise) & (change > (_WIDTH_FALL - 1) * _SMALL_BIAS * stderr))

    def corrected(self, trade: Tiled, found: GroupMeans) -> Derivatives:
        """Puts the price's correction in its run, and gives the derivatives with theirs."""
        run, (of_width, of_steps, is_unsettled) = trade.run, self._found[trade]
        step_error = self._step_error
        left = step_error.relative_error * 2**-step_error.order * of_steps.size
        run.correction, run.step_bias = Estimate.of_groups(of_steps.figures[:, 0], "probe"), float(left[0])
        warnings = [warning] if (warning := trade.needs_bumps.warning) else []
        derivatives = Derivatives(warnings=warnings, is_net=bool(self._sampler.sweep))
        if self._sampler.sweep:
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
