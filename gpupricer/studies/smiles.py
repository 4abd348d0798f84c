"""A local vol's fit to its quotes, for a user to look at."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpupricer.arrays import HostArray
from gpupricer.errors import InputError
from gpupricer.field_types import MAX_YEARS, SAME_TIME
from gpupricer.models import StochasticLocalVol
from gpupricer.models.local_vol import LocalVol, LocalVolMarket, Quoted, rows_of
from gpupricer.seasoning.trades import model_in_years
from gpupricer.studies.plots import Destination, check_destination, plot_smiles
from gpupricer.surface import Surface


@dataclass(frozen=True)
class SurfaceFit:
    """One asset's. `moves` are the model's implied vols less the quotes, in the surface's rows and columns."""

    moves: list[list[float | None]]
    _quoted: Quoted = field(repr=False)
    _slices: list[Any] = field(repr=False)
    # The time and strike of each quote that was left out.
    stale: list[tuple[float, float]] = field(default_factory=list)

    @property
    def surface(self) -> Surface:
        """The implied vols that the model gives, which are free of arbitrage."""
        quotes = self._quoted.vol
        return Surface(quotes.times, quotes.strikes, np.array(quotes.vols, float) + np.array(self.moves, float))

    def local_vol(self, time: float, spots: ArrayLike) -> HostArray:
        """At an expiry itself, it is that of the time leading up to it."""
        levels = np.asarray(spots, dtype=np.float64)
        if not (0 <= time <= MAX_YEARS and (levels > 0).all()):
            raise InputError("time must be 0 or more and spots positive: give them in years and as prices")
        local = next((each for each in self._slices if time <= each.time + SAME_TIME), self._slices[-1])
        return np.asarray(local.at(np.log(levels / self._quoted.forward(time))))


def fit_surface(model: LocalVol | StochasticLocalVol, asset: int = 0, *, plot: Destination = None) -> SurfaceFit:
    """The fit that prices use, for one asset, counting from 0. `plot` draws its smiles beside its local vol."""
    from gpupricer.methods.smile.fit import slices_of, solved
    from gpupricer.methods.smile.moves import NOTICED, moves_of

    if not isinstance(model, LocalVol | StochasticLocalVol):
        raise InputError("model has no surface: give a gp.LocalVol")
    market = LocalVolMarket(model_in_years(model))
    if asset not in range(market.assets):
        raise InputError(f"asset = {asset!r} is not in the model: give a number from 0 to {market.assets - 1}")
    check_destination(plot)
    quoted = market.quoted(asset)
    moves = np.full((len(quoted.vol.times), len(quoted.vol.strikes)), None)
    stale = []
    for number, row in enumerate(rows_of(quoted)):
        found = solved(quoted, quoted, number)
        moves[row.number, row.columns] = moves_of(found).tolist()
        stale += [(row.time, quoted.vol.strikes[column]) for column in row.columns[found.is_stale]]
    fit = SurfaceFit(moves.tolist(), quoted, slices_of(market, asset, MAX_YEARS), stale)
    if plot is not None:
        plot_smiles(quoted.vol, moves.astype(float), NOTICED, fit.local_vol, plot)
    return fit
