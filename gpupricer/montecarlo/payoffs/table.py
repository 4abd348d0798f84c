"""How each product is simulated."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpupricer.arrays import HostArray
from gpupricer.methods.timeline import Timeline, exercise_nodes
from gpupricer.models import Market
from gpupricer.montecarlo.path import Claim, StepError
from gpupricer.montecarlo.payoffs.asian import (
    AsianClaim,
    average_is_unbounded,
    averages_today,
    averaging_step_error,
    averaging_steps,
    is_continuous,
)
from gpupricer.montecarlo.payoffs.barrier import (
    BarrierClaim,
    barrier_is_unbounded,
    bridge_step_error,
    bridge_steps,
    corridor_steps,
)
from gpupricer.montecarlo.payoffs.basket import basket_claim, basket_exposure, basket_is_unbounded
from gpupricer.montecarlo.payoffs.callable_note import call_nodes, note_claim
from gpupricer.montecarlo.payoffs.custom import CustomClaim, on_every_date
from gpupricer.montecarlo.payoffs.digital import digital_claim, digital_price
from gpupricer.montecarlo.payoffs.exercisable import american_step_error, american_steps
from gpupricer.montecarlo.payoffs.ridge import ridged_claim, ridged_step_error
from gpupricer.montecarlo.payoffs.vanilla import lognormal_price, parity_claim, vanilla_claim
from gpupricer.montecarlo.user_code.checks import checked_code
from gpupricer.products import (
    Asian,
    Barrier,
    Basket,
    BestOf,
    Contract,
    Digital,
    Note,
    Product,
    Touch,
    Vanilla,
    WorstOf,
    event_dates,
)


class ClaimRecipe(NamedTuple):
    # From (product, timeline, scheme) to the product's claim on that grid. The scheme is None where the user gave
    # `steps` and no more, and else says how to look between the nodes.
    build: Callable[[Any, Timeline, str | None], Claim]
    # From (product, market) to the equal steps needed by default, beyond the product's own dates.
    steps: Callable[[Any, Market[Any]], int] = lambda product, market: 1
    # From (product, timeline, scheme) to how the bias of that grid falls, if it has any.
    step_error: Callable[[Any, Timeline, str | None], StepError | None] = lambda product, timeline, scheme: None
    # From (product, timeline) to the nodes where it may be exercised, for a product that `is_early`.
    exercise_nodes: Callable[[Any, Timeline], NDArray[np.intp]] = exercise_nodes
    takes_scheme: Callable[[Any], bool] = lambda product: False
    # Whether today's spot plays a part other than through `start`, as it does in anything continuous.
    reads_today: Callable[[Any], bool] = lambda product: False
    # From (product, timeline) to what `build` takes for the product. It is called once, and `build` for each bumped
    # market.
    prepare: Callable[[Any, Timeline], Any] = lambda product, timeline: product
    # Whether it may pay in proportion to a huge spot.
    is_unbounded: Callable[[Any], bool] = lambda product: product.type != "put"
    # From (product, timeline) to a claim of the same value that is bounded, if there is one.
    bounded: Callable[[Any, Timeline], Claim | None] = lambda product, timeline: None
    # From (product, timeline) to the amount of each asset in the sum that the payoff mostly depends on.
    exposure: Callable[[Any, Timeline], HostArray] = lambda product, timeline: np.ones(timeline.assets)
    # From (product, market) to the equal steps that it takes even if the user asks for fewer.
    fewest_steps: Callable[[Any, Market[Any]], int] = lambda product, market: 1
    # From (product, timeline) to its price with no early exercise, if a lognormal market gives one simply.
    lognormal_price: Callable[[Any, Timeline], float | None] = lambda product, timeline: None


_KNOCKED = ClaimRecipe(
    BarrierClaim.of,
    bridge_steps,
    bridge_step_error,
    reads_today=lambda product: product.monitoring == "continuous",
    is_unbounded=barrier_is_unbounded,
    fewest_steps=corridor_steps,
)
CLAIMS: dict[type[Contract], ClaimRecipe] = {
    Vanilla: ClaimRecipe(
        vanilla_claim, american_steps, american_step_error, bounded=parity_claim, lognormal_price=lognormal_price
    ),
    BestOf: ClaimRecipe(partial(ridged_claim, takes_best=True), american_steps, ridged_step_error),
    WorstOf: ClaimRecipe(partial(ridged_claim, takes_best=False), american_steps, ridged_step_error),
    Basket: ClaimRecipe(
        basket_claim, american_steps, american_step_error, is_unbounded=basket_is_unbounded, exposure=basket_exposure
    ),
    Digital: ClaimRecipe(digital_claim, is_unbounded=lambda option: False, lognormal_price=digital_price),
    Barrier: _KNOCKED,
    Touch: _KNOCKED,
    Note: ClaimRecipe(
        note_claim,
        exercise_nodes=call_nodes,
        reads_today=lambda note: 0 in event_dates(note),
        is_unbounded=lambda note: bool(note.participation) and note.cap is None,
    ),
    Asian: ClaimRecipe(
        AsianClaim.of,
        averaging_steps,
        averaging_step_error,
        takes_scheme=is_continuous,
        reads_today=averages_today,
        is_unbounded=average_is_unbounded,
    ),
    Product: ClaimRecipe(
        CustomClaim.of, exercise_nodes=on_every_date, prepare=checked_code, is_unbounded=lambda product: True
    ),
}
