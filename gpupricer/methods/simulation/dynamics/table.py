"""How each model is simulated."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from gpupricer.arrays import HostArray
from gpupricer.fusion import Table
from gpupricer.methods.figures import Figure
from gpupricer.methods.law import Law
from gpupricer.methods.simulation.dynamics.cash_dividends import WithDrops
from gpupricer.methods.simulation.dynamics.heston import (
    HESTON_STEP_ERROR,
    heston_loadings,
    heston_rough,
    heston_steps,
    heston_unseen,
)
from gpupricer.methods.simulation.dynamics.local_vol import (
    LOCAL_VOL_STEP_ERROR,
    LocalSteps,
    local_vol_rough,
    local_vol_steps,
    quote_derivatives,
)
from gpupricer.methods.simulation.dynamics.lognormal import Lognormal, lognormal_unseen
from gpupricer.methods.simulation.dynamics.quadratic_exponential import QuadraticExponential
from gpupricer.methods.simulation.mixing import Mixing
from gpupricer.methods.simulation.path import Dynamics, PathMarket, Rough, StepError, column_table
from gpupricer.models import BlackScholes, Heston, LocalVol, Market, Model
from gpupricer.numerics import correlation_factor


class DynamicsRecipe(NamedTuple):
    # From (market, law) to the model's step on that grid.
    build: Callable[[Any, Law], Dynamics]
    # From the market to each asset's Brownian motion in terms of a step's normals, shaped (assets, factors).
    loadings: Callable[[Any], HostArray]
    # From (market, law, paths) to the most of a spot's mean that can lie in outcomes rarer than one in so many paths.
    unseen: Callable[[Any, Law, int], float]
    # From (market, maturity) to the equal steps needed by default.
    steps: Callable[[Any, float], int] = lambda market, maturity: 1
    # How the bias of a grid falls, if steps are not exact.
    step_error: StepError | None = None
    rough: Callable[[Any, Law], Rough] = lambda market, law: Rough()
    # Whether controls come from a lognormal market that takes the same normals.
    has_shadow: bool = False
    # From (market, law, derivatives to the dynamics' `vols`) to those to the quotes, for a model with a surface.
    quote_derivatives: Callable[[Any, Law, HostArray], Iterable[tuple[list[Figure], HostArray]]] | None = None

    def along_paths(self, market: Market[Any], law: Law) -> PathMarket:
        dynamics = WithDrops.of(self.build(market, law), law) if law.cash.any() else self.build(market, law)
        # Only a lognormal step can be given an opening's covariance by its correlation.
        mixing = Mixing.of(law if market.is_lognormal else replace(law, opening=None))
        return PathMarket(dynamics, mixing, column_table(law.forward), Table(law.discount))


def _correlated(market: Market[Any]) -> HostArray:
    return correlation_factor(market.correlation)


DYNAMICS: dict[type[Model], DynamicsRecipe] = {
    BlackScholes: DynamicsRecipe(Lognormal.of, _correlated, lognormal_unseen),
    Heston: DynamicsRecipe(
        QuadraticExponential.of, heston_loadings, heston_unseen, heston_steps, HESTON_STEP_ERROR, heston_rough
    ),
    LocalVol: DynamicsRecipe(
        LocalSteps.of,
        _correlated,
        lognormal_unseen,
        local_vol_steps,
        LOCAL_VOL_STEP_ERROR,
        local_vol_rough,
        has_shadow=True,
        quote_derivatives=quote_derivatives,
    ),
}
