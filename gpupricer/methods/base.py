"""What every pricing method is given, and what it must provide."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from gpupricer.backends import Backend, Executor
from gpupricer.methods.columns import Columns, Figures
from gpupricer.methods.figures import Wanted
from gpupricer.models import Market, Model, market_of
from gpupricer.products import is_early
from gpupricer.products.settlement import Settlement
from gpupricer.progress import Report
from gpupricer.result import Result
from gpupricer.spec import Spec, name_of

Entry = TypeVar("Entry")


class SharedPaths(NamedTuple):
    """A simulated trade's place on the paths of its market."""

    seed: int
    # The dates of all the trades on those paths, or none where they all take the same single step.
    dates: tuple[float, ...]
    # Its assets' numbers among all that have those paths. Where some trades have other assets, the row of each in the
    # root of all their correlations.
    assets: tuple[int, ...] = ()
    loadings: tuple[tuple[float, ...], ...] = ()
    # Where the trades share their spots too: the bytes of the times at which each of its assets is stepped.
    grids: tuple[bytes, ...] = ()
    # The quantity held, where only the book's net derivatives are wanted.
    units: float | None = None
    # Whether a price that few paths reach is worth importance sampling, or a warning.
    minds_rarity: bool = True
    # Whether only the change in the price is wanted.
    is_scenario: bool = False


class Trade(NamedTuple):
    # Each method takes only the products in its table, and its own kind of settings.
    product: Any
    model: Model
    # None stands for "auto" until pricing.py has chosen.
    method: Any = None
    id: str | None = None
    shared: SharedPaths | None = None
    settlement: Settlement = Settlement()

    @property
    def market(self) -> Market[Any]:
        return market_of(self.model)


@dataclass(frozen=True)
class PricingContext:
    """Where and how one batch of trades is priced."""

    # For eager array work in this process.
    backend: Backend
    # For kernels, which it may spread over a cluster.
    executor: Executor
    wanted: Wanted
    progress: Report


class Pricer:
    """A method's machinery. Its trades are valid and not yet settled."""

    def refusal(self, trade: Trade) -> str | None:
        """Why the trade cannot be priced with its settings, naming the field, or None if it can."""
        raise NotImplementedError

    def price(self, trades: Sequence[Trade], context: PricingContext) -> list[Result]:
        """Price a batch of accepted trades.

        The caller fills in `id`, `method` and `seconds`, and `backend` if it is left out. It also refuses
        figures that are not finite and, if this raises, tries the trades one by one.
        """
        raise NotImplementedError

    def _by_column(self, trades: Mapping[int, Trade], context: PricingContext) -> dict[int, Result]:
        """The results, under the same keys, of those of some flat trades that `price_columns` can price."""
        if not trades:
            return {}
        columns = Columns.of((trade.product, trade.market) for trade in trades.values())
        figures = self.price_columns(next(iter(trades.values())), columns, context)
        return {key: result for key, result in zip(trades, figures.results(), strict=True) if result}

    def price_columns(self, like: Trade, trades: Columns, context: PricingContext) -> Figures:
        """Flat trades that differ from one only in their numbers, for a method that has such a route."""
        raise NotImplementedError

    def batches(self, trades: Sequence[Trade], executor: Executor) -> Iterator[list[int]]:
        """The trades, by position, in the groups that `price` takes together. By default one at a time."""
        return ([position] for position in range(len(trades)))

    def needs_fusing(self, trade: Trade) -> bool:
        """Whether it would take minutes eagerly, so that "auto" should then pass this method over."""
        return False

    def draws(self, trade: Trade) -> float:
        """About how many normals the trade takes. 0 for a method that cannot spread one trade over a cluster."""
        return 0.0

    def array_size(self, trades: Sequence[Trade]) -> float:
        """The elements in a typical array of a batch, which decides whether a GPU is worth using. 0 for never."""
        return 0.0


def entry_for(table: Mapping[Any, Entry], *terms: Spec) -> Entry | None:
    """The entry under the class of some terms, or under a tuple of their classes. A subclass has its parent's."""
    for key in itertools.product(*(type(each).__mro__ for each in terms)) if terms[1:] else type(terms[0]).__mro__:
        if key in table:
            return table[key]
    return None


def not_in_table(trade: Trade) -> str:
    """The refusal of a trade that a method has no entry for."""
    early = " with early exercise" if is_early(trade.product) else ""
    return f"it does not take the product {name_of(trade.product)}{early} under the model {name_of(trade.model)}"
