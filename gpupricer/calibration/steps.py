"""A calibration from end to end: read the quotes, find their forwards and their vols, and fit a model to those."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.book.reading.cells import unmarked
from gpupricer.book.reading.options import ReadOptions
from gpupricer.book.reading.reader import read_fields
from gpupricer.book.surfaces import OPTIONS
from gpupricer.book.units import unit_warnings
from gpupricer.calibration.carry import Carry
from gpupricer.calibration.parametric import LEAST_PRICE, PARAMETRIC, Target, fit_parametric
from gpupricer.calibration.parity import carry_of
from gpupricer.calibration.plot import plot_fit
from gpupricer.calibration.quotes import Quotes
from gpupricer.calibration.report import Calibration
from gpupricer.calibration.sources import Source, read_source
from gpupricer.calibration.vols import find_vols
from gpupricer.curve import Curve
from gpupricer.errors import InputError, listed, shown
from gpupricer.field_types import is_list
from gpupricer.models import MODELS, BlackScholes, LocalVol, Model, StochasticLocalVol
from gpupricer.seasoning.timing import in_years
from gpupricer.spec import name_of
from gpupricer.studies.plots import Destination, check_destination
from gpupricer.surface import Surface

_SLV = name_of(StochasticLocalVol)
_ABOUT = ("underlying", "valuation_date", "exercise")
# These are of the trades to come, and of no listed option. They are passed on to the market.
_PASSED_ON = ("funding_spread", "asset_rate", "fx_vol", "fx_correlation")
# In vol: the tolerance of an exact quote, and that below which prices with no spreads all count the same.
_EXACT, _EQUAL = 1e-4, 1e-3
# What a surface can hold.
_MOST_EXPIRIES = 200
_STALE_NAMED = 5
# A local vol that leaves more than this share of quotes outside their spreads draws a warning.
_MANY_OUTSIDE = 0.2


def calibrate(quotes: Any, model: str = "local_vol", *, plot: Destination = None, **fields: Any) -> Calibration:
    """Fit a model to a listed chain of prices or to a surface: a file, a DataFrame or a `Surface`.

    `model` is `local_vol`, `heston`, `merton`, `bates` or `slv`, which takes the fits of the first two.
    A market field that is given is held, and the rest are fitted. `fields` may also give `underlying`,
    `valuation_date`, the chain's `exercise`, and a book's options for reading. `plot` draws each smile in its spreads.
    """
    check_destination(plot)
    options = ReadOptions(**{name: fields.pop(name) for name in OPTIONS if name in fields})
    calibration = fitted(*prepared(quotes, fields | {"model": model}, options))
    if plot is not None:
        plot_fit(calibration, plot)
    return calibration


def own_fields(model: str) -> tuple[str, ...]:
    """The numbers that may be held, besides the forward's."""
    if model == _SLV:
        return *own_fields("heston"), "mixing"
    return tuple(PARAMETRIC[model].bounds) if model in PARAMETRIC else ()


def prepared(quotes: Any, fields: dict[str, Any], options: ReadOptions) -> tuple[str, Source]:
    """The model's name, and all that is read."""
    known, named = (name_of(LocalVol), *PARAMETRIC, _SLV), fields.get("model") or name_of(LocalVol)
    named = name_of(named) if isinstance(named, type) and issubclass(named, Model) else named
    if (model := str(named).strip().lower().replace("-", "_").replace(" ", "_")) not in known:
        raise InputError(f"model = {shown(named)} cannot be calibrated: give {', '.join(known[:-1])} or {known[-1]}")
    given = read_fields(fields | {"model": None}, options)
    taken = (*_ABOUT, *Carry._fields, *_PASSED_ON, *own_fields(model))
    for name, value in given.items():
        if name not in taken:
            raise InputError(f"{name} does not apply to calibrating {model}: remove it, or give {', '.join(taken)}")
        if is_list(unmarked(value)):
            raise InputError(
                f"{name} = {shown(unmarked(value))} is a list: give one, and calibrate each underlying in turn"
            )
    return model, read_source(quotes, given, options)


def fitted(model: str, source: Source) -> Calibration:
    quotes, fields, warnings = source
    if (exercise := fields.get("exercise", "european")) not in ("european", "american"):
        raise InputError(f"exercise = {shown(exercise)} is not that of a listed option: give european or american")
    is_american, held = exercise == "american", _held(model, fields, warnings)
    market = {name: held.pop(name) for name in Carry._fields if name in held}
    passed_on = {name: held.pop(name) for name in _PASSED_ON if name in held}
    if "asset_rate" in passed_on:
        if "rate" not in market:
            raise InputError("rate is missing: give it, since quotes in the asset's currency show only asset_rate")
        passed_on["rate"], market["rate"] = market["rate"], passed_on["asset_rate"]
    if quotes.is_surface:
        if is_american:
            raise InputError("exercise = 'american' does not apply to a surface, whose vols are Europeans': remove it")
        for name in (name for name in ("spot", "rate") if name not in market):
            raise InputError(f"{name} is missing: give it, since a surface has no prices from which to find it")
        carry = carry_of(quotes, {"dividend": 0.0} | market, is_american, warnings)
        quotes.signs = np.where(quotes.strikes >= carry.forwards(quotes.times), 1.0, -1.0)
    else:
        carry = carry_of(quotes, market, is_american, warnings)
        find_vols(quotes, carry, is_american)
    own = (
        _parameters(model, quotes, carry, held, warnings) if model in PARAMETRIC else _surface(quotes, carry, warnings)
    )
    if model == _SLV:
        # The leverage makes up what Heston's model misses, so the report is of the surface's fit alone.
        own |= {"mixing": held.pop("mixing", 1.0)} | _parameters("heston", deepcopy(quotes), carry, held, warnings)
    return Calibration(MODELS[model](**carry._asdict() | passed_on, **own), warnings, quotes, carry, fields)


def _held(model: str, fields: dict[str, Any], warnings: list[str]) -> dict[str, Any]:
    """The market's fields that are given, in years, and checked by a model that has stand-ins for the others."""
    given, notes = in_years({name: value for name, value in fields.items() if name not in ("underlying", "exercise")})
    if model in PARAMETRIC:
        if isinstance(given.get("vol"), Mapping | Curve):
            raise InputError(f"vol is a curve, and calibrating {model} can hold only a number: give one")
        checked = MODELS[model](**dict.fromkeys(("spot", "rate", *PARAMETRIC[model].bounds), 1.0) | dict(given))
    elif model == _SLV:
        spot = BlackScholes(spot=given.get("spot", 1.0), rate=0, vol=0).spot
        flat = {"vol": Surface([1.0], [spot], [[1.0]])}
        checked = MODELS[model](**dict.fromkeys(("spot", "rate", *own_fields(model)), 1.0) | flat | dict(given))
    else:
        checked = BlackScholes(**dict.fromkeys(("spot", "rate", "vol"), 1.0) | dict(given))
    warnings += notes + unit_warnings(given)
    return {name: getattr(checked, name) for name in given}


def _tolerances(quotes: Quotes, least: float) -> HostArray:
    return np.asarray(np.fmax((quotes.ask_vols - quotes.bid_vols) / 2, least))


def _surface(quotes: Quotes, carry: Carry, warnings: list[str]) -> dict[str, Any]:
    from gpupricer.methods.smile.smoothing import Smile, smoothed

    expiries, tolerances = list(quotes.by_expiry(at := quotes.live)), _tolerances(quotes, _EXACT)
    if len(expiries) > _MOST_EXPIRIES:
        raise InputError(f"the quotes have {len(expiries):,} expiries: give at most {_MOST_EXPIRIES}")
    smiles = [
        Smile(float(quotes.times[own[0]]), quotes.strikes[own], quotes.vols[own], tolerances[own]) for own in expiries
    ]
    fit = smoothed(smiles, *carry)
    quotes.fitted_vols[at] = np.concatenate(fit.vols)
    quotes.leave_out(stale := at[np.concatenate(fit.is_stale)], "stale")
    if stale.size:
        named = [f"strike {quotes.strikes[one]:g} of expiry {quotes.expiry_of(one)}" for one in stale]
        warnings.append(f"left out as stale, since no smooth smile comes near them: {listed(named, _STALE_NAMED)}")
    if quotes.has_spreads and (share := 1 - quotes.is_inside[at].mean()) > _MANY_OUTSIDE:
        warnings.append(f"the fit is outside the spreads of {share:.0%} of the quotes: check the date and the exercise")
    return {"vol": fit.surface}


def _parameters(model: str, quotes: Quotes, carry: Carry, held: dict[str, Any], warnings: list[str]) -> dict[str, Any]:
    at = quotes.live
    is_tiny = carry.black_prices(quotes.terms(at), quotes.vols[at]) < 10 * LEAST_PRICE * carry.forwards(
        quotes.times[at]
    )
    quotes.leave_out(at[is_tiny], "worth too little to price")
    quotes.check_any_left()
    weights = _EQUAL / _tolerances(quotes, _EXACT if quotes.has_spreads else _EQUAL)
    targets = [
        Target(
            quotes.times[own[0]],
            quotes.strikes[own] / carry.forwards(quotes.times[own]),
            quotes.vols[own],
            weights[own],
        )
        for own in quotes.by_expiry(quotes.live)
    ]
    fit = fit_parametric(PARAMETRIC[model], targets, held)
    quotes.fitted_vols[at := quotes.live] = fit.vols
    warnings += fit.warnings
    if carry.needs_grid(quotes.times[at], is_american=False):
        warnings.append(f"the formula of {model} has cash_dividends only in its forwards, so the fit is approximate")
    return fit.parameters
