"""How each model is put on a grid."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from gpupricer.arrays import HostArray
from gpupricer.methods.pde import heston, local_vol
from gpupricer.methods.pde.lognormal import roll_back_lognormal
from gpupricer.methods.timeline import Timeline
from gpupricer.models import BlackScholes, Heston, LocalVol, Model, StochasticLocalVol
from gpupricer.products import Digital, Vanilla, is_early


class Scheme(NamedTuple):
    function: Callable[..., None]
    # The coarsest grid: its cells along the spot and the second variable, and its steps up to the first date.
    cells: int
    second_cells: int
    steps: int
    # Grids are refined until the error is estimated at this share of the spot. An American's are the slowest to settle.
    target: float
    american_target: float
    # Past this share a result warns.
    tolerance: float
    # No grid is refined past this many nodes x steps, which take about half a second.
    most_work: float
    # The trades that one core takes together: a second or two of work, which is all that Ctrl-C loses.
    batch: int
    # Whether every period's steps are graded, since the scheme itself does not damp a kink.
    needs_grading: bool = False
    # From (market, maturity) to the variance of a path in the tail, beyond the expected variance.
    tail_variance: Callable[[Any, float], float] = lambda market, maturity: 0.0
    # From (market, base market, maturity, cells) to the kernel's `model`, which ends with a spacing and a position.
    model_terms: Callable[[Any, Any, float, int], Sequence[float]] = lambda market, base, maturity, cells: (1.0, 0.0)
    # From (size, lines) to its own buffers.
    space: Callable[[int, int], dict[str, tuple[int, int]]] = lambda size, lines: {}
    # From (market, the timeline's first variance per year) to today's.
    variance_today: Callable[[Any, float], float] = lambda market, mean: mean
    # From (market, timeline) to its own terms, each shaped (rows, width).
    tables: Callable[[Any, Timeline], dict[str, HostArray]] = lambda market, timeline: {}
    # Whether the model is fitted again when today's spot moves, which the grid's own delta and gamma leave out.
    follows_spot: bool = False
    # From (product, market) to why the grid would not give its price, if it would not.
    refusal: Callable[[Any, Any], str | None] = lambda product, market: None


def _unless_set_by_quotes(product: Any, market: Any) -> str | None:
    if isinstance(product, Vanilla | Digital) and not is_early(product) and market.quanto is None:
        return None
    return "under the model slv it takes only a European vanilla or digital with no fx_vol, whose price the quotes set"


SCHEMES: dict[type[Model], Scheme] = {
    BlackScholes: Scheme(
        roll_back_lognormal, 48, 0, 8, target=1e-6, american_target=3e-6, tolerance=1e-5, most_work=1e7, batch=1024
    ),
    Heston: Scheme(
        heston.roll_back_heston,
        32,
        8,
        16,
        target=4e-5,
        american_target=4e-5,
        tolerance=1e-4,
        most_work=5e6,
        batch=32,
        needs_grading=True,
        tail_variance=lambda market, maturity: 2 * maturity * heston.variance_scale(market, maturity),
        model_terms=heston.variance_axis,
        space=heston.heston_space,
        variance_today=lambda market, mean: market.first("v0"),
    ),
    LocalVol: Scheme(
        local_vol.roll_back_local_vol,
        64,
        0,
        8,
        target=1e-6,
        american_target=3e-6,
        tolerance=1e-5,
        most_work=5e6,
        batch=32,
        tail_variance=local_vol.tail_variance,
        space=lambda size, lines: dict.fromkeys(("logs", "vols"), (size, 1)),
        variance_today=local_vol.variance_today,
        tables=local_vol.local_vol_terms,
        follows_spot=True,
    ),
}
# The leverage is defined by giving the spot the same distribution on each date as the local vol does.
SCHEMES[StochasticLocalVol] = SCHEMES[LocalVol]._replace(refusal=_unless_set_by_quotes)
