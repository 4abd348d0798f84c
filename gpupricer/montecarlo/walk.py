"""Steps a job's markets and payoffs along its paths: the one loop that every Monte Carlo kernel uses."""

import math
from collections.abc import Sequence
from itertools import starmap
from typing import Any, NamedTuple

from gpupricer.arrays import Array, stack_rows
from gpupricer.backends import host_paths
from gpupricer.fusion import Buffer, Paths, frozen, loop, map_state, state_arrays
from gpupricer.montecarlo.job import Job, Payoff
from gpupricer.montecarlo.noise.draws import PRICING
from gpupricer.montecarlo.path import Advance, Leg, ModelState, Move, Point


class PathState(NamedTuple):
    """Where some paths have got to. Markets and payoffs each have a state for every antithetic twin, in turn."""

    draws: Any
    models: tuple[ModelState, ...]
    claims: tuple[Any, ...]
    # Each market's, where the noise `is_weighed`. Twins share theirs.
    likelihoods: tuple[Array, ...] = ()


class Walker:
    """Steps every leg of some paths. It holds no state of theirs, which is passed in and out as a `PathState`."""

    def __init__(
        self, paths: Paths, job: Job, stream: Array, sobol: Buffer | None = None, first_node: Array = 0
    ) -> None:
        self.xp, self._zero, self.job = paths.xp, paths.zero, job
        self._draws, twins = job.noise.draws(paths, stream, sobol, first_node), range(job.noise.twins)
        self._markets = [(number, twin) for number in range(len(job.dynamics)) for twin in twins]
        self._legs = [(payoff, twin) for payoff in job.payoffs for twin in twins]

    def _of_leg(self, of_markets: Sequence[Any], payoff: Payoff, twin: int) -> Any:
        """A leg's part of what every market and twin has. Each asset's row may come from a market of its own."""
        own = [of_markets[market * self.job.noise.twins + twin] for market in payoff.markets]
        if len(own) == 1:
            return own[0]
        return map_state(lambda *each: self.xp.stack([array[at, ...] for at, array in enumerate(each)]), *own)

    def _points(self, models: tuple[ModelState, ...], node: Array, likelihoods: Sequence[Array] = ()) -> list[Point]:
        def point(payoff: Payoff, twin: int) -> Point:
            market, state = payoff.markets[0], self._of_leg(models, payoff, twin)
            likelihood = likelihoods[market] if likelihoods else None
            return Point(self.xp, self.job.dynamics[market], payoff.curves, state, node, likelihood)

        return list(starmap(point, self._legs))

    def legs(self, path: PathState, node: Array) -> list[Leg]:
        matched = zip(self._legs, path.claims, self._points(path.models, node, path.likelihoods), strict=True)
        return [Leg(payoff.claim, state, point) for (payoff, _), state, point in matched]

    @property
    def deciders(self) -> list[int]:
        """For each leg, the leg whose decision to exercise it takes."""
        twins = self.job.noise.twins
        return [leg % twins if payoff.follows_first else leg for leg, (payoff, _) in enumerate(self._legs)]

    def start(self) -> PathState:
        models = tuple(self.job.dynamics[number].start(self.xp, self._zero) for number, _ in self._markets)
        today = zip(self._legs, self._points(models, 0), strict=True)
        claims = tuple(payoff.claim.start(self.xp, point) for (payoff, _), point in today)
        likelihoods = (self._zero + 1,) * len(self.job.dynamics) if self.job.noise.is_weighed else ()
        return PathState(self._draws.start(), models, claims, likelihoods)

    def advance(self, path: PathState, from_node: Array, to_node: Array) -> PathState:
        return loop(from_node, to_node, self._step, path)

    def _moved(self, path: PathState, node: Array, normals: Array) -> Sequence[Advance]:
        """Each market's step to a node, for each twin."""
        xp, job, assets = self.xp, self.job, path.models[0][0].shape[0]
        correlated = [each.correlate(xp, node, normals[: job.dynamics[0].factors, :], assets) for each in job.mixings]
        return [
            job.dynamics[market].advance(xp, state, node, _of_twin(twin, correlated[market % len(correlated)]))
            for (market, twin), state in zip(self._markets, path.models, strict=True)
        ]

    def _step(self, number: Array, path: PathState) -> PathState:
        xp, job, node = self.xp, self.job, number + 1
        draws, normals = self._draws.draw(path.draws, number)
        moved = self._moved(path, node, normals := frozen(xp, normals))
        models, variances, spare = tuple(each.state for each in moved), [each[1:] for each in moved], normals[-1, ...]
        matched = zip(self.legs(path, number), self._points(models, node), self._legs, strict=True)
        claims = []
        for leg, end, (payoff, twin) in matched:
            variance, slope, jumped = self._of_leg(variances, payoff, twin)
            move = Move(leg.point, end, variance, slope, _of_twin(twin, spare), jumped)
            claims.append(leg.claim.step(xp, leg.state, move))
        arrivals, of_markets = job.noise.arrivals, zip(path.likelihoods, moved[:: job.noise.twins], strict=False)
        likelihoods = [
            so_far * arrivals.likelihood(xp, own.jumped) for so_far, own in of_markets if arrivals and own.jumped
        ]
        return PathState(draws, models, tuple(claims), tuple(likelihoods))

    def weight(self, end: PathState) -> Array | None:
        """What all the legs of a finished path count for, if not 1."""
        weight = self._draws.weight(end.draws)
        return None if weight is None else frozen(self.xp, weight)

    def pack(self, path: PathState) -> Array:
        """All that a path needs to go on from here, shaped (width, paths). Draws can be made again."""
        return stack_rows(self.xp, state_arrays((path.models, path.claims)))

    def unpack(self, packed: Array) -> PathState:
        xp, template, used = self.xp, self.start(), 0

        def restore(like: Array) -> Array:
            nonlocal used
            first, used = used, used + math.prod(like.shape[:-1])
            return xp.astype(xp.reshape(packed[first:used, :], like.shape), like.dtype, copy=False)

        return PathState(template.draws, *map_state(restore, (template.models, template.claims)))


def _of_twin(twin: int, drawn: Array) -> Array:
    return -drawn if twin else drawn


def leg_today(job: Job) -> Leg:
    """The first payoff on one path on the host, from which to learn shapes and today's values."""
    walker = Walker(host_paths(1), job.plain(), PRICING)
    return walker.legs(walker.start(), 0)[0]


def state_width(job: Job) -> int:
    """The numbers from which a path of one payoff can be taken up again."""
    leg = leg_today(job)
    return sum(array.size for array in state_arrays((leg.point.state, leg.state)))
