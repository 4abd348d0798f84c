"""How each product is simulated."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpupricer.methods.law import Law, exercise_nodes
from gpupricer.methods.simulation.claims.asian import (
    AsianClaim,
    averages_today,
    averaging_bias,
    averaging_steps,
    is_continuous,
)
from gpupricer.methods.simulation.claims.barrier import BarrierClaim
from gpupricer.methods.simulation.claims.basket import basket_claim
from gpupricer.methods.simulation.claims.custom import CustomClaim, on_every_date
from gpupricer.methods.simulation.claims.digital import digital_claim
from gpupricer.methods.simulation.claims.exercisable import american_bias, american_steps
from gpupricer.methods.simulation.claims.rainbow import rainbow_claim
from gpupricer.methods.simulation.claims.vanilla import vanilla_claim
from gpupricer.methods.simulation.path import Claim
from gpupricer.methods.simulation.user_code.checks import checked_code
from gpupricer.models import Market
from gpupricer.products import Asian, Barrier, Basket, BestOf, Contract, Digital, Product, Vanilla, WorstOf


class ClaimRecipe(NamedTuple):
    # From (product, law, scheme) to the product's claim on that grid.
    build: Callable[[Any, Law, str | None], Claim]
    # From (product, market) to the equal steps needed by default, beyond the product's own dates.
    steps: Callable[[Any, Market[Any]], int] = lambda product, market: 1
    # From (product, law, scheme) to a warning of what simulating on that grid gets wrong, if anything.
    bias: Callable[[Any, Law, str | None], str | None] = lambda product, law, scheme: None
    # From (product, law) to the nodes where the holder may exercise, for a product that `is_early`.
    exercise_nodes: Callable[[Any, Law], NDArray[np.intp]] = exercise_nodes
    takes_scheme: Callable[[Any], bool] = lambda product: False
    # Whether today's spot plays a part other than through `start`, as it does in anything continuous.
    reads_today: Callable[[Any], bool] = lambda product: False
    # From (product, law) to what `build` takes for the product. It is called once, and `build` for each bumped market.
    prepare: Callable[[Any, Law], Any] = lambda product, law: product


CLAIMS: dict[type[Contract], ClaimRecipe] = {
    Vanilla: ClaimRecipe(vanilla_claim, american_steps, american_bias),
    BestOf: ClaimRecipe(partial(rainbow_claim, takes_best=True), american_steps, american_bias),
    WorstOf: ClaimRecipe(partial(rainbow_claim, takes_best=False), american_steps, american_bias),
    Basket: ClaimRecipe(basket_claim, american_steps, american_bias),
    Digital: ClaimRecipe(digital_claim),
    Barrier: ClaimRecipe(BarrierClaim.of, reads_today=lambda option: option.monitoring == "continuous"),
    Asian: ClaimRecipe(
        AsianClaim.of, averaging_steps, averaging_bias, takes_scheme=is_continuous, reads_today=averages_today
    ),
    Product: ClaimRecipe(CustomClaim.of, exercise_nodes=on_every_date, prepare=checked_code),
}
