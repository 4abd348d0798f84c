"""Solves grid problems together on finer and finer grids, each until its own figures have settled.

Halving the spacing and the steps quarters the error, so two grids give an extrapolated figure. The change in that from
one pair of grids to the next is the error that is reported. It is nearly all the earlier pair's, and so is cautious.
"""

from collections.abc import Sequence

import numpy as np

from gpupricer.arrays import HostArray, positions_by
from gpupricer.backends import LaneCall, LaneRunner
from gpupricer.methods.columns import DELTA, PRICE
from gpupricer.methods.pde.mesh import Mesh
from gpupricer.methods.pde.problem import GridProblem
from gpupricer.methods.pde.rollback import ABOVE_SUBNORMAL, GridClaim, Period, spot_space
from gpupricer.progress import Report, stage

# A Greek is good within this share of itself, plus a floor in units of the claim's size and the spot.
_GREEK_SHARE, _GREEK_FLOORS = 0.01, np.array([2e-4, 2e-3, 2e-5, 2e-5, 2e-5])
# Refinement goes on until the Greeks' errors are this share of that.
_GREEK_MARGIN = 0.5
# Two extrapolations may agree by chance, so an error is at least this share of the last plain change. It is
# larger for an American's Greeks, which near the boundary converge only as the spacing does.
_LEAST_SHARE, _LEAST_SHARE_IF_AMERICAN = 0.02, 0.5
# A value this close to the payoff, as a share of the spot, is the payoff.
_EXERCISED = 1e-13


def richardson(fine: HostArray, coarse: HostArray) -> HostArray:
    """The limit of a figure whose error on the fine grid is a quarter of that on the coarse one."""
    return np.asarray(fine + (fine - coarse) / 3)


def allowed_errors(greeks: HostArray, size: HostArray, spot: HostArray) -> HostArray:
    """For Greeks shaped (problems, 5). The size of a claim is the spot, or 1 for a digital."""
    floors = _GREEK_FLOORS * size[:, None] / spot[:, None] ** np.array([1, 2, 0, 0, 0])
    return np.asarray(_GREEK_SHARE * abs(greeks) + floors)


def solve(runner: LaneRunner, problems: Sequence[GridProblem], progress: Report) -> tuple[HostArray, HostArray]:
    """The figures and their errors, with a row for each problem (see columns.py)."""
    periods = [problem.terms["periods"].shape[1] for problem in problems]
    keys = [(one.scheme, one.cells, one.is_refined, periods[at].bit_length() // 3) for at, one in enumerate(problems)]
    values, errors = np.empty((2, len(problems), 6 if problems[0].bumps else 1))
    done = 0
    for numbers in positions_by(keys):
        # Neighbours run in lockstep, so they should have about as many periods.
        numbers.sort(key=lambda number: periods[number])
        own = stage(progress, done / len(problems), len(numbers) / len(problems))
        values[numbers], errors[numbers] = _Refinement(runner, [problems[each] for each in numbers]).run(own)
        done += len(numbers)
    return values, errors


class _Refinement:
    """Problems with one scheme and one size of grid. Their terms are shaped (problems, markets, rows, width)."""

    def __init__(self, runner: LaneRunner, problems: Sequence[GridProblem]) -> None:
        self._runner, self._lead = runner, problems[0]
        self._bumps = np.array([problem.bumps for problem in problems])
        self._periods = np.array([problem.terms["periods"].shape[1] for problem in problems])
        self._terms = {}
        for name in self._lead.terms:
            longest = max((problem.terms[name] for problem in problems), key=np.size)
            self._terms[name] = np.zeros((len(problems), *longest.shape))
            for stacked, problem in zip(self._terms[name], problems, strict=True):
                stacked[:, : problem.terms[name].shape[1]] = problem.terms[name]
        self._claim = GridClaim(*self._terms["claim"][:, 0, 0].T)
        self._spot, self._size, self._least = np.array([(each.spot, each.size, each.least) for each in problems]).T

    def run(self, progress: Report) -> tuple[HostArray, HostArray]:
        """A price stays as it was when it settled, so that asking for Greeks does not change it."""
        scheme, size, live = self._lead.scheme, self._size, np.arange(len(self._size))
        work = self._lead.cells * max(self._lead.second_cells, 1) * Period(*self._terms["periods"][:, 0].T).steps.sum(0)
        coarse, last = (self._figures(level, live, lambda share: None)[0] for level in (0, 1))
        extrapolated = richardson(last, coarse)
        values, errors, level = np.empty_like(last), np.full_like(last, np.inf), 2
        least_share = np.full_like(last, _LEAST_SHARE)
        least_share[self._claim.is_american > 0, DELTA:] = _LEAST_SHARE_IF_AMERICAN
        target = size * np.where(self._claim.is_american > 0, scheme.american_target, scheme.target)
        while live.size:
            fine, if_exercised = self._figures(level, live, stage(progress, 1 - 4 / 2**level, 2 / 2**level))
            best = np.where(np.isnan(if_exercised), richardson(fine, last), if_exercised)
            error = np.maximum(abs(best - extrapolated), least_share[live] * abs(fine - last))
            error = np.where(np.isnan(if_exercised), error, abs(best - fine))
            is_kept = np.zeros(error.shape, bool)
            is_kept[:, PRICE] = errors[live, PRICE] <= target[live]
            values[live], errors[live] = np.where(is_kept, [values[live], errors[live]], [best, error])
            goes_on = errors[live, PRICE] > target[live]
            if self._lead.bumps:
                allowed = allowed_errors(best[:, DELTA:], size[live], self._spot[live])
                goes_on |= (error[:, DELTA:] > _GREEK_MARGIN * allowed).any(axis=1)
            level += 1
            growth = (8 if scheme.second_cells else 4) ** level
            goes_on &= self._lead.is_refined & (work[live] * growth <= scheme.most_work)
            live, last, extrapolated = live[goes_on], fine[goes_on], best[goes_on]
        return np.where(abs(values) < np.sqrt(ABOVE_SUBNORMAL), 0.0, values), errors

    def _figures(self, level: int, live: HostArray, progress: Report) -> tuple[HostArray, HostArray]:
        """The figures on one grid. Then, for an option that is exercised today, the exact ones, and else NaNs."""
        found = self._runner.run(self._call(2**level, live), progress).reshape(len(live), -1, 4)
        value, delta, gamma, theta = found[:, 0].T
        gain, sign, zero = self._least[live], self._claim.sign[live], np.zeros(len(live))
        is_exercised = (gain > 0) & (value - gain <= _EXERCISED * self._spot[live])
        figures, exact = [value], [gain]
        if self._lead.bumps:
            vega, rho, *refits = ((found[:, 1:, 0] - value[:, None]) / self._bumps[live]).T
            if refits:
                (up, down), (delta_up, delta_down) = refits, found[:, -2:, 1].T
                delta = delta + 0.5 * (up + down)
                gamma = gamma + (delta_up - delta_down + up - down) / self._bumps[live, -2]
            figures += [delta, gamma, vega, rho, np.where(is_exercised, 0.0, theta)]
            exact += [sign, zero, zero, zero, zero]
        # An American's own figures show whether the boundary is a node away. A Bermudan's are those of holding on.
        figures_shown = np.where(is_exercised & (self._claim.is_american[live] == 0), exact, figures)
        return figures_shown.T, np.where(is_exercised, exact, np.nan).T

    def _call(self, factor: int, live: HostArray) -> LaneCall:
        lead, markets = self._lead, 1 + len(self._lead.bumps)
        terms = {name: stacked[live].reshape(-1, *stacked.shape[2:]) for name, stacked in self._terms.items()}
        periods = Period(*np.moveaxis(terms["periods"], -1, 0))
        periods.steps[:] *= factor
        mesh, claim = Mesh(*terms["mesh"][:, 0].T), GridClaim(*terms["claim"][:, 0].T)
        mesh.spacing[:] /= factor
        # An exercise boundary that stands still would sit on one node of grids that nest, and they would agree on its
        # error. With the spot halfway between nodes, no two grids share one.
        mesh.first[:] += np.where(claim.is_american, 0.5 * mesh.spacing, 0.0)
        terms["model"][..., -2:] *= [1 / factor, factor]
        size, lines = factor * lead.cells + 1, factor * lead.second_cells + 1
        by_period = np.stack([periods.steps, periods.drop > 0], axis=-1).reshape(len(live) * markets, -1)
        first = np.broadcast_arrays(size, lines, claim.may_have_band, self._periods[live].repeat(markets))
        counts = np.column_stack([*first, by_period])
        space = spot_space(size, lines) | lead.scheme.space(size, lines)
        # A step in two dimensions makes about four passes over the nodes.
        work = size * lines * (4 if lines > 1 else 1) * periods.steps.sum(axis=1).max()
        return LaneCall(lead.scheme.function, counts.astype(np.int64), terms, space, 4, work=work)
