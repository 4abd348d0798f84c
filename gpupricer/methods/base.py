"""What every pricing method is given, and what it must provide."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, NamedTuple

from pydantic import Field

from gpupricer.backends import Backend
from gpupricer.backends.site import Site
from gpupricer.models import Model
from gpupricer.products import Contract
from gpupricer.result import Result
from gpupricer.spec import MAX_DATES, Count, OptionalCount, Spec

# Settings that several methods have.
Steps = Annotated[OptionalCount, Field(ge=1, le=MAX_DATES, description="the number of equal time steps")]
Seed = Annotated[Count, Field(ge=0, lt=2**64, description="the random seed, a whole number from 0")]
Points = Annotated[OptionalCount, Field(ge=2, le=20_000, description="the number of points in each grid")]


class Trade(NamedTuple):
    product: Contract
    model: Model
    # An instance of a `Method`. None stands for "auto" until pricing.py has chosen.
    method: Any = None
    id: str | None = None


@dataclass(frozen=True)
class Run:
    """What all the trades of one call share."""

    backend: Backend
    # Where a method that can spread one trade does so.
    site: Site
    greeks: bool = False
    # Told what share, from 0 to 1, of the batch in hand is done.
    progress: Callable[[float], None] = lambda share: None


class Method(Spec):
    """The settings of a pricing method. A subclass imports its numerical code only when it prices."""

    _name: ClassVar[str]

    def _refusal(self, product: Contract, model: Model) -> str | None:
        """Why these settings cannot price the trade, naming the field, or None if they can."""
        raise NotImplementedError

    def _work(self, product: Contract, model: Model) -> float:
        """About how many draws the trade takes. 0 for a method that cannot spread one trade over a cluster."""
        return 0.0

    def _array_size(self, product: Contract, model: Model) -> float:
        """The elements in a typical array of the work, which decides whether a GPU is worth using. 0 for never."""
        return 0.0

    @classmethod
    def _batches(cls, trades: Sequence[Trade], site: Site) -> Iterator[list[int]]:
        """The trades, by position, in the groups that `_price` takes together. By default one at a time."""
        return ([position] for position in range(len(trades)))

    @classmethod
    def _price(cls, trades: Sequence[Trade], run: Run) -> list[Result]:
        """Price a batch of accepted, unsettled trades.

        The caller fills in `id`, `method` and `seconds`, and `backend` if it is left out. It also refuses
        figures that are not finite and, if this raises, tries the trades one by one.
        """
        raise NotImplementedError
