"""From a chain's noisy vols to a few smooth quotes, by the smoothest local vol that stays inside their spreads."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.curve import Curve
from gpupricer.methods.smile.expiry import BASIS_POINT, Expiry, Frame, Weights
from gpupricer.methods.smile.fit import expiry_after, grid_for
from gpupricer.methods.smile.moves import moves_of
from gpupricer.methods.smile.search import Solved, first_guess, minimised, without_stale_quotes
from gpupricer.models.local_vol import Quoted, Row
from gpupricer.surface import Surface

# These are tried in turn, until the fit is inside the tolerance of this share of the quotes.
_CURVATURE_PENALTIES, _INSIDE = (4.0, 1.0, 0.25), 0.99
# The quotes that are kept are this many standard deviations apart at the money.
_SPACING = 0.25
# The error of a grid so coarse is far inside any spread.
_GRID_SPACING = 0.05


class Smile(NamedTuple):
    time: float
    # Rising and distinct.
    strikes: HostArray
    vols: HostArray
    # Half of each spread, in vol.
    tolerances: HostArray


class Smoothed(NamedTuple):
    # A `LocalVol` on it has very nearly the fit's own local vol.
    surface: Surface
    # For each smile, the fit's implied vol at each quote, and which quotes it left out.
    vols: list[HostArray]
    is_stale: list[HostArray]


def smoothed(
    smiles: Sequence[Smile], spot: float, rate: float | Curve, dividend: float | Curve, cash_dividends: Curve | None
) -> Smoothed:
    """The smiles are in the order of their times."""
    times = [smile.time for smile in smiles]
    # Of this the fit reads only the forwards and the cash dividends.
    quoted = Quoted(Surface([1], [spot], [[1]]), spot, rate, dividend, cash_dividends)
    rows = [
        Row(smile.time, number, None, np.log(smile.strikes / forward), smile.vols)
        for number, (smile, forward) in enumerate(zip(smiles, quoted.forward(times), strict=True))
    ]
    grid, fits = grid_for(rows, _GRID_SPACING), list[Solved]()
    for row, smile in zip(rows, smiles, strict=True):
        before = fits[-1] if fits else None
        frame = Frame.of(grid, rows[row.number :], before.expiry.row if before else None, _SPACING)
        expiry = expiry_after(before, quoted, row, frame)
        weights = BASIS_POINT / np.maximum(smile.tolerances, BASIS_POINT)
        fits.append(_smoothest(expiry, weights, first_guess(expiry, before)))

    vols = [smile.vols + moves_of(fit) for smile, fit in zip(smiles, fits, strict=True)]
    kept = [
        dict(zip(smile.strikes[at].tolist(), own[at].tolist(), strict=True))
        for smile, own, at in zip(smiles, vols, (fit.expiry.frame.knotted for fit in fits), strict=True)
    ]
    strikes = sorted({strike for row in kept for strike in row})
    surface = Surface(times, strikes, [[row.get(strike) for strike in strikes] for row in kept])
    return Smoothed(surface, vols, [fit.is_stale for fit in fits])


def _smoothest(expiry: Expiry, weights: HostArray, log_vols: HostArray) -> Solved:
    """Only the least smooth fit may call a quote stale, since a stiff one also misses good quotes."""
    for curvature in _CURVATURE_PENALTIES:
        fit = minimised(expiry, Weights(weights, curvature), log_vols)
        if np.average(abs(fit.misfit.residuals[: expiry.quotes]) <= 1, weights=expiry.row.vega_shares) >= _INSIDE:
            break
        log_vols = fit.log_vols
    return without_stale_quotes(fit)
