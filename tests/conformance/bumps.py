"""Derivatives as differences of prices on shared draws, by none of the package's own bumps."""

import numpy as np

import gpupricer as gp
from gpupricer.estimate import Estimate
from gpupricer.pricing import RunOptions, on_shared_paths, price_all, to_trade
from gpupricer.result import price_of

# Each field's bump, where it is not a twentieth of its value.
_BUMPS = {"rate": 0.004, "dividend": 0.004, "cash_dividends": 0.4, "correlation": 0.04, "rho": 0.05, "xi": 0.05}
_BUMPS |= {"funding_spread": 0.004, "asset_rate": 0.004, "fx_vol": 0.03, "fx_correlation": 0.1}
_BUMPS |= {"jump_intensity": 0.2, "jump_mean": 0.02, "jump_vol": 0.02}
_SPOT, _VOL, _QUOTE, _TIME = 1.5, 0.01, 0.004, 0.02
_TIME_FIELDS = (
    "maturity",
    "fixings",
    "call_times",
    "coupon_times",
    "knock_in_times",
    "exercise_times",
    "monitoring",
    "resets",
)
_CENTRAL = {-1: -0.5, 1: 0.5}
_FIRST = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}
_SECOND = {-2: -1 / 12, -1: 16 / 12, 0: -30 / 12, 1: 16 / 12, 2: -1 / 12}


def places(value, place=()):
    """Of each number in a field, or in a table of figures."""
    parts = value.values if isinstance(value, gp.Curve) else value.vols if isinstance(value, gp.Surface) else value
    if not isinstance(parts, list | tuple):
        return {place: value}
    return {at: number for index, part in enumerate(parts) for at, number in places(part, (*place, index)).items()}


def changed(value, change, within=(), place=()):
    """With `change` applied to each number whose place starts with `within`."""
    if isinstance(value, gp.Curve):
        return gp.Curve(value.times, changed(value.values, change, within, place))
    if isinstance(value, gp.Surface):
        return gp.Surface(value.times, value.strikes, changed(value.vols, change, within, place))
    if isinstance(value, list | tuple):
        return [changed(part, change, within, (*place, index)) for index, part in enumerate(value)]
    return change(value) if place[: len(within)] == within else value


def _later(name, value, years):
    """A field once time has passed, with the dates and the forward curves held."""
    if isinstance(value, tuple):
        return [_later(name, part, years) for part in value]
    if not isinstance(value, gp.Curve):
        return value
    times, values, power = np.array(value.times), np.array(value.values), 2 if name == "vol" else 1
    if name != "cash_dividends":
        values = ((values**power * times - values[0] ** power * years) / (times - years)) ** (1 / power)
    return gp.Curve(times - years, values)


class Bumper:
    def __init__(self, product, model, method):
        self.product, self.model, self.method = product, model, method
        self.assets = [()] if np.ndim(model.spot) == 0 else [(asset,) for asset in range(len(model.spot))]

    def figures(self):
        """Each one's value and standard error, by its table, its name and its place."""
        stencils, run = self._stencils(), RunOptions()
        pairs = list(dict.fromkeys(pair for weights in stencils.values() for pair in weights))
        trades = [to_trade(*pair, self.method) for pair in pairs]
        trades = on_shared_paths(trades, [tuple(map(str, range(each.market.assets))) for each in trades], run)
        results = dict(zip(pairs, price_all(trades, run), strict=True))

        def total(weights):
            found = Estimate.total((weight, price_of(results[pair])) for pair, weight in weights.items())
            return found.value, found.stderr

        return {key: total(weights) for key, weights in stencils.items()}

    def _stencils(self):
        """For each figure, the weight of each product and model whose price it needs."""
        found = {("greeks", "rho", ()): self._slope(self._shift("rate", ()), _BUMPS["rate"])}
        if not any(isinstance(part, gp.Surface) for part in np.ravel([getattr(self.model, "vol", 0)])):
            found["greeks", "theta", ()] = self._slope(self._passed, _TIME)
        for number, asset in enumerate(self.assets):
            delta = self._slope(self._shift("spot", asset), _SPOT, _FIRST)
            gamma = self._slope(self._shift("spot", asset), _SPOT, _SECOND, order=2)
            found["greeks", "delta", asset] = found["sensitivities", "spot", asset] = delta
            found["greeks", "gamma", asset] = found["cross_gammas", "", (number, number)] = gamma
            found["greeks", "vega", asset] = self._slope(self._vol_shift(asset), _VOL)
            for other in range(number):
                cross = self._cross(number, other)
                found["cross_gammas", "", (number, other)] = found["cross_gammas", "", (other, number)] = cross
        for name in self.model.model_fields_set - {"spot"}:
            found |= {("sensitivities", name, place): each for place, each in self._sensitivities(name)}
        return found

    def _sensitivities(self, name):
        value = getattr(self.model, name)
        for place, number in places(value).items():
            if name == "correlation" and place[0] == place[1]:
                yield place, {}
            elif name == "correlation":
                yield place, self._slope(self._shift(name, place, place[::-1]), _BUMPS[name])
            else:
                is_quote = isinstance(value[0] if isinstance(value, tuple) else value, gp.Surface)
                yield (
                    place,
                    self._slope(self._shift(name, place), _QUOTE if is_quote else _BUMPS.get(name, number / 20)),
                )

    def _shift(self, name, *within):
        def at(size):
            value = getattr(self.model, name)
            for place in within:
                value = changed(value, lambda number: number + size, place)
            return self.product, self.model.replace(**{name: value})

        return at

    def _vol_shift(self, asset):
        if hasattr(self.model, "vol"):
            return self._shift("vol", asset)

        def at(size):
            variances = {name: getattr(self.model, name) for name in ("v0", "theta")}
            moved = {name: changed(each, lambda v: (v**0.5 + size) ** 2, asset) for name, each in variances.items()}
            return self.product, self.model.replace(**moved)

        return at

    def _passed(self, years):
        dates = {name: getattr(self.product, name) for name in self.product.model_fields_set if name in _TIME_FIELDS}
        fields = {name: getattr(self.model, name) for name in self.model.model_fields_set}
        return (
            self.product.replace(**{name: changed(each, lambda time: time - years) for name, each in dates.items()}),
            self.model.replace(**{name: _later(name, each, years) for name, each in fields.items()}),
        )

    def _cross(self, first, second):
        def at(sizes):
            spots = np.array(self.model.spot)
            spots[[first, second]] += _SPOT * np.array(sizes)
            return self.product, self.model.replace(spot=spots)

        return {at((a, b)): a * b / (4 * _SPOT**2) for a in (-1, 1) for b in (-1, 1)}

    def _slope(self, at, bump, stencil=_CENTRAL, order=1):
        return {at(bumps * bump): weight / bump**order for bumps, weight in stencil.items()}
