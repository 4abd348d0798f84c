"""How each model is simulated."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from gpupricer.arrays import HostArray
from gpupricer.methods.figures import Figure
from gpupricer.methods.timeline import Timeline
from gpupricer.models import Bates, BlackScholes, Heston, LocalVol, Market, Merton, Model, StochasticLocalVol
from gpupricer.montecarlo.dynamics.heston import (
    HESTON_STEP_ERROR,
    heston_needs_bumps,
    heston_steps,
)
from gpupricer.montecarlo.dynamics.local_vol import (
    LOCAL_VOL_STEP_ERROR,
    LocalSteps,
    local_vol_needs_bumps,
    local_vol_steps,
    quote_derivatives,
)
from gpupricer.montecarlo.dynamics.lognormal import Lognormal
from gpupricer.montecarlo.dynamics.particles import Particles
from gpupricer.montecarlo.dynamics.quadratic_exponential import QuadraticExponential
from gpupricer.montecarlo.dynamics.stochastic_local_vol import (
    SLV_STEP_ERROR,
    leveraged_steps,
    slv_needs_bumps,
    slv_steps,
)
from gpupricer.montecarlo.dynamics.tails import heston_unseen, lognormal_unseen
from gpupricer.montecarlo.path import Dynamics, NeedBumps, StepError
from gpupricer.settings import MonteCarlo


class DynamicsRecipe(NamedTuple):
    """What the engine must know of a model. Nothing has a default, since a wrong guess would give wrong figures.

    Every model's exp(log return) has mean 1: a drift belongs in the market's `carry`, where the controls see it too.
    Jumps, cash dividends and a quanto's drift are layers that the engine adds.
    """

    # From (market, timeline, and any particles) to the model's step on that grid.
    build: Callable[..., Dynamics]
    # Whether it has a leverage that particles fit. The engine then allows for the fit's noise and its derivatives.
    has_leverage: bool
    # From (market, maturity) to the equal steps needed by default.
    steps: Callable[[Any, float], int]
    # How the bias of a grid falls, or None if steps of any length are exact.
    step_error: StepError | None
    # Whether `build` adds the covariance of `timeline.opening` to the first step. If not, gammas come from bumps.
    takes_opening: bool
    # From (market, timeline) to any other figures that must come from bumps.
    needs_bumps: Callable[[Any, Timeline], NeedBumps]
    # From (market, timeline, paths) to the most of a spot's mean that can lie in outcomes rarer than one in so many
    # paths.
    unseen: Callable[[Any, Timeline, int], float]
    # From (market, timeline, derivatives to the dynamics' `vols`) to those to the quotes. None for a model with no
    # surface.
    quote_derivatives: Callable[[Any, Timeline, HostArray], Iterable[tuple[list[Figure], HostArray]]] | None

    def built(self, market: Market[Any], timeline: Timeline, particles: Particles | None) -> Dynamics:
        return self.build(market, timeline, particles) if particles else self.build(market, timeline)

    def particles(self, settings: MonteCarlo) -> Particles | None:
        return Particles.of(settings) if self.has_leverage else None


DYNAMICS: dict[type[Model], DynamicsRecipe] = {
    BlackScholes: DynamicsRecipe(
        build=Lognormal.of,
        has_leverage=False,
        steps=lambda market, maturity: 1,
        step_error=None,
        takes_opening=True,
        needs_bumps=lambda market, timeline: NeedBumps(),
        unseen=lognormal_unseen,
        quote_derivatives=None,
    ),
    Heston: DynamicsRecipe(
        build=QuadraticExponential.of,
        has_leverage=False,
        steps=heston_steps,
        step_error=HESTON_STEP_ERROR,
        takes_opening=True,
        needs_bumps=heston_needs_bumps,
        unseen=heston_unseen,
        quote_derivatives=None,
    ),
    LocalVol: DynamicsRecipe(
        build=LocalSteps.of,
        has_leverage=False,
        steps=local_vol_steps,
        step_error=LOCAL_VOL_STEP_ERROR,
        # The fit moves with the spot.
        takes_opening=False,
        needs_bumps=local_vol_needs_bumps,
        unseen=lognormal_unseen,
        quote_derivatives=quote_derivatives,
    ),
    StochasticLocalVol: DynamicsRecipe(
        build=leveraged_steps,
        has_leverage=True,
        steps=slv_steps,
        step_error=SLV_STEP_ERROR,
        takes_opening=False,
        needs_bumps=slv_needs_bumps,
        # On each date the spot has the local vol's distribution.
        unseen=lognormal_unseen,
        quote_derivatives=quote_derivatives,
    ),
}
DYNAMICS |= {Merton: DYNAMICS[BlackScholes], Bates: DYNAMICS[Heston]}
