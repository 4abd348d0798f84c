"""How each model is simulated."""

from collections.abc import Callable
from typing import Any, NamedTuple

from gpupricer.fusion import Table
from gpupricer.methods.law import Law
from gpupricer.methods.simulation.dynamics.cash_dividends import WithDrops
from gpupricer.methods.simulation.dynamics.heston import heston_bias, heston_dynamics, heston_rough, heston_steps
from gpupricer.methods.simulation.dynamics.lognormal import Lognormal
from gpupricer.methods.simulation.path import Dynamics, PathMarket, column_table
from gpupricer.models import BlackScholes, Heston, Market, Model


class DynamicsRecipe(NamedTuple):
    # From (market, law) to the model's step on that grid.
    build: Callable[[Any, Law], Dynamics]
    # From (market, maturity) to the equal steps needed by default.
    steps: Callable[[Any, float], int] = lambda market, maturity: 1
    # A warning of what stepping on a grid gets wrong, if anything.
    bias: Callable[[Law], str | None] = lambda law: None
    # From the market to the Greeks and fields that must come from bumps, as a path's own derivative would mislead.
    rough: Callable[[Any], list[str]] = lambda market: []

    def along_paths(self, market: Market[Any], law: Law) -> PathMarket:
        dynamics = WithDrops.of(self.build(market, law), law) if law.cash.any() else self.build(market, law)
        return PathMarket(dynamics, column_table(law.forward), Table(law.discount))


DYNAMICS: dict[type[Model], DynamicsRecipe] = {
    BlackScholes: DynamicsRecipe(Lognormal.of),
    Heston: DynamicsRecipe(heston_dynamics, heston_steps, heston_bias, heston_rough),
}
