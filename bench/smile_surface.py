"""Made-up smiles."""

import numpy as np

import gpupricer as gp

# Under a local vol these are Black's, for a quoted option.
QUOTED_GREEKS = ("delta", "gamma", "vega", "rho")


def surface(
    times: np.ndarray, strikes: np.ndarray, vol: float = 0.2, rho: float = -0.6, eta: float = 0.8
) -> gp.Surface:
    """Gatheral and Jacquier's SSVI, which holds no arbitrage."""
    variance = vol**2 * times[:, None]
    skewed = eta * np.log(strikes / 100) / np.sqrt(variance * (1 + variance))
    return gp.Surface(
        times, strikes, vol * np.sqrt(0.5 * (1 + rho * skewed + np.hypot(skewed + rho, (1 - rho**2) ** 0.5)))
    )


def random_quote(rng: np.random.Generator) -> tuple[gp.LocalVol, gp.Vanilla, float]:
    """A market on a smooth surface of up to five expiries, from a day to three years, and a quoted call and vol."""
    spot, rate, dividend = rng.uniform(50, 150), rng.uniform(0, 0.05), rng.uniform(0, 0.03)
    vol, rho, eta = rng.uniform(0.12, 0.5), rng.uniform(-0.8, 0.2), rng.uniform(0.3, 1.1)
    times = np.sort(rng.choice([1 / 365, 7 / 365, 1 / 12, 0.25, 0.5, 1, 2, 3], rng.integers(1, 6), replace=False))
    logs = np.unique(np.outer(vol * np.sqrt(times), [-2.5, -1.7, -1, -0.45, 0.02, 0.5, 1.1, 1.8]).round(6))
    variance = vol**2 * times[:, None]
    skewed = (logs - (rate - dividend) * times[:, None]) * eta / (variance**0.4 * (1 + variance) ** 0.6)
    vols = vol * np.sqrt(0.5 * (1 + rho * skewed + np.hypot(skewed + rho, (1 - rho**2) ** 0.5)))
    vols[abs(logs) >= 2.6 * np.sqrt(variance)] = np.nan
    row = rng.integers(len(times))
    column, strikes = rng.choice(np.flatnonzero(~np.isnan(vols[row]))), spot * np.exp(logs)
    model = gp.LocalVol(spot=spot, rate=rate, dividend=dividend, vol=gp.Surface(times, strikes, vols))
    return model, gp.Vanilla(type="call", strike=strikes[column], maturity=times[row]), vols[row, column]


def misses_at_random_quote(seed: int, method: gp.MonteCarlo) -> np.ndarray:
    """Of the price, delta, gamma, vega and rho from Black's at the quote, in their standard errors."""
    model, call, vol = random_quote(np.random.default_rng(seed))
    truth = gp.price(call, gp.BlackScholes(**dict(model) | {"vol": vol}), greeks=True)
    found = gp.price(call, model, method.replace(seed=seed), greeks=True)
    greeks = [(found.greeks[name] - truth.greeks[name]) / found.greeks_stderr[name] for name in QUOTED_GREEKS]
    return np.array([(found.price - truth.price) / found.stderr, *greeks])
