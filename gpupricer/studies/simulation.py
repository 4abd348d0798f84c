"""Paths for users who want them."""

import warnings
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from gpupricer.arrays import Array
from gpupricer.backends import BackendLike, get_backend, running_on, to_host
from gpupricer.dates.values import Dated, has_dates, read_times
from gpupricer.errors import InputError, shown
from gpupricer.field_types import MAX_YEARS, is_list, to_times
from gpupricer.models import Model
from gpupricer.pricing import check_model, to_valuation_date
from gpupricer.seasoning.timing import in_years
from gpupricer.seasoning.trades import model_in_years, valuation_date_of
from gpupricer.settings import MonteCarlo


def simulate(
    model: Model,
    times: Sequence[Any],
    paths: int,
    *,
    seed: int = 0,
    antithetic: bool = True,
    sampler: Literal["pseudo", "sobol"] = "pseudo",
    dtype: Literal["float64", "float32"] = "float64",
    steps: int | None = None,
    backend: BackendLike = None,
    valuation_date: Any = None,
) -> Array:
    """The spots shaped (times, assets, paths), left on the backend's device.

    The settings are those of `MonteCarlo`. Antithetic twins are neighbours, and Sobol uses one scramble.
    """
    from gpupricer.montecarlo.spots import simulate_spots

    check_model(model)
    settings = MonteCarlo(paths=paths, seed=seed, antithetic=antithetic, sampler=sampler, dtype=dtype, steps=steps)
    today = valuation_date_of(model, to_valuation_date(valuation_date))
    model = model_in_years(model, today)
    try:
        if not is_list(times):
            raise ValueError("is not a list")
        read = read_times(times)
        dates = to_times(
            in_years({"times": Dated(read), "valuation_date": today})[0]["times"] if has_dates(read) else read
        )
        if not 0 < max(dates, default=0) <= MAX_YEARS:
            raise ValueError(f"does not end between today and {MAX_YEARS:g} years")
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"times = {shown(times)} {error}: give rising times in years") from None
    chosen = get_backend(backend)
    with running_on(chosen):
        spots, fallback = simulate_spots(chosen, model, np.array(dates), settings)
        if not to_host(chosen, chosen.xp.isfinite(chosen.xp.max(spots))):
            raise InputError(f"the spots overflow {dtype}: check spot, rate and times")
    if fallback:
        warnings.warn(f"simulate ran eagerly, because it could not be fused ({fallback})", stacklevel=2)
    return spots
