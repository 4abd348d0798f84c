"""Draw 500 one-asset Black-Scholes trades and value them, without gpupricer, into tests/data/desk_truth.json.

Needs NumPy, SciPy and Numba. Trades that only act on dates go by quadrature between them, the rest by BDF2.
"""

import json
from itertools import pairwise
from pathlib import Path

import numpy as np
from numba import njit
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

SPOT, DAY = 100.0, 0.00273973
NAMES = ("price", "delta", "gamma", "vega", "rho", "theta")
KINDS = {
    "american": 85, "american_near": 45, "american_two_boundaries": 12, "american_two_boundaries_near": 8,
    "american_cash": 30, "american_cash_near": 10, "american_cash_tomorrow": 13, "american_cash_tomorrow_near": 12,
    "american_curves": 17, "american_curves_near": 10, "american_cash_curves": 8,
    "bermudan": 32, "bermudan_cash": 15, "bermudan_curves": 6, "bermudan_tomorrow_near": 20,
    "bermudan_cash_tomorrow_near": 7, "discrete": 50, "discrete_cash": 18, "discrete_curves": 7,
    "discrete_tomorrow": 20, "discrete_cash_tomorrow": 5, "continuous_cash": 12, "continuous_curves": 12,
    "continuous_cash_curves": 6, "european_cash": 15, "european_cash_tomorrow": 5, "digital_cash": 15,
    "digital_cash_tomorrow": 5,
}  # fmt: skip


def digits(x, n=5):
    return [digits(v, n) for v in x] if np.ndim(x) else float(f"{x:.{n}g}") + 0.0


def accrued(trade, t, dvol=0.0, drate=0.0):
    """Total variance, rate x time and yield x time up to t."""
    totals = []
    for name, shift, power in (("vol", dvol, 2), ("rate", drate, 1), ("dividend", 0.0, 1)):
        curve = trade[name] if isinstance(trade[name], dict) else {"times": [1.0], "values": [trade[name]]}
        times, values = np.array(curve["times"]), (np.array(curve["values"]) + shift) ** power
        totals.append(np.interp(t, [0, *times], [0, *(times * values)]) + values[-1] * max(t - times[-1], 0))
    return np.array(totals)


def terms(trade):
    """The payoff's sign, the dividends by time, and log-spots that the paths all but never leave."""
    cash = dict(zip(*trade.get("cash_dividends", {"times": [], "values": []}).values(), strict=True))
    variance, rate, carry = accrued(trade, trade["maturity"])
    reach = 7 * variance**0.5 + variance / 2 + abs(rate - carry)
    low = max(SPOT * np.exp(-reach) - 1.5 * sum(cash.values()), 1e-6)
    return (1 if trade["type"] == "call" else -1), cash, np.log(low), np.log(SPOT) + reach


@njit(fastmath=True)
def expect(x, nodes, weights, values, drift, sd):
    """Gaussian averages of the values. Dividing by the mass keeps the ends of the range, and a spot of 0, right."""
    out = np.empty(len(x))
    for i in range(len(x)):
        mean, total, mass = min(max(x[i] + drift, nodes[0]), nodes[-1]), 0.0, 0.0
        for j in range(np.searchsorted(nodes, mean - 7.5 * sd), np.searchsorted(nodes, mean + (7.5 + sd) * sd)):
            p = weights[j] * np.exp(-0.5 * ((nodes[j] - mean) / sd) ** 2)
            total, mass = total + p * values[j], mass + p
        out[i] = total / mass
    return out


def quadrature(trade, level, bump=(0, 0), less=0.0):
    """Price, delta, gamma and the first date's exercise boundaries, on Gauss panels that end at every kink."""
    sign, cash, low, high = terms(trade)
    strike, end, barrier = trade["strike"], trade["maturity"], trade.get("barrier")
    dates = trade.get("exercise_times", trade.get("monitoring", []))
    dates = set(np.linspace(0, end, dates + 1)[1:] if isinstance(dates, int) else dates)
    points, masses = np.polynomial.legendre.leggauss(6 + 2 * level)

    def held(s):
        gain = sign * (s - strike)
        return 1.0 * (gain > 0) if trade["product"] == "digital" else np.maximum(gain, 0) - less

    def gain(x, drop, held):
        after = np.maximum(np.exp(x) - drop, 1e-12)
        return sign * ((np.exp(x) if sign > 0 else after) - strike) - held(after)

    sd = np.inf
    for start, t in reversed(list(pairwise(sorted({0.0, end, *dates, *cash})))):
        variance, rate, carry = accrued(trade, t, *bump) - accrued(trade, start, *bump)
        later, sd, drift, drop = sd, variance**0.5, rate - carry - variance / 2, cash.get(t, 0.0)
        kinks = np.log([strike + drop, (barrier or strike) + drop])
        edges = [*np.arange(low, high, 2 * min(sd, later, 0.5)), high, *kinks]
        if drop:  # The drop squeezes the later value's features towards a spot equal to the dividend.
            edges += [np.log(drop), *np.log(np.exp(np.arange(low, high, 2 * min(later, 0.5))) + drop)]
        edges, roots = np.unique(np.clip(edges, low, high)), []
        exercise = t in dates and t < end and not barrier
        if exercise:
            scan = np.linspace(low, high, 4 * len(edges))
            flips = np.flatnonzero(np.diff(gain(scan, drop, held) > 0))
            roots = [brentq(lambda x, *a: gain(np.array([x]), *a)[0], *scan[i : i + 2], (drop, held)) for i in flips]
            edges = np.union1d(edges, roots)
        half = np.diff(edges)[:, None] / 2
        x, w = (edges[:-1, None] + half * (1 + points)).ravel(), (half * masses).ravel()
        after = np.maximum(np.exp(x) - drop, 1e-12)
        v = held(after) + (np.maximum(gain(x, drop, held), 0) if exercise else 0)
        if barrier and t in dates:
            v[(after > barrier) == ("up" in trade["barrier_type"])] = trade["rebate"]
        v *= np.exp(-rate)

        def held(s, step=(x, w, v, drift, sd)):
            return expect(np.log(s), *step)

    z = (x - np.log(SPOT) - drift) / sd
    p = w * np.exp(-z * z / 2) / (sd * np.sqrt(2 * np.pi))
    price = p @ v / p.sum()
    first, second = (p * z) @ (v - price) / sd, (p * (z * z - 1)) @ (v - price) / sd**2
    return price, first / SPOT, (second - first) / SPOT**2, np.exp(roots)


@njit(error_model="numpy")
def march(v, floor, below, above, rate, steps):
    """BDF2, solved for the change in v to keep rounding small. The larger of the Brennan-Schwartz sweeps from the
    two ends solves the complementarity problem exactly when the exercise region is one interval."""
    n = len(v)
    change, rhs, c, d, e, f, g = np.zeros((7, n))
    for k, dt in enumerate(steps):
        ratio = dt / steps[k - 1] if k else 0.0
        h, memory = dt * (1 + ratio) / (1 + 2 * ratio), ratio**2 / (1 + 2 * ratio)
        for i in range(n):
            flow = below[i] * (v[max(i - 1, 0)] - v[i]) + above[i] * (v[min(i + 1, n - 1)] - v[i]) - rate[i] * v[i]
            rhs[i] = memory * change[i] + h * flow + 1e-100  # Subnormal numbers are slow.
        ci = di = ej = fj = up = down = 0.0
        for i in range(n):
            j = n - 1 - i
            p = 1 / (1 + h * (above[i] + rate[i] + below[i] * (1 - ci)))
            q = 1 / (1 + h * (below[j] + rate[j] + above[j] * (1 - ej)))
            ci, di = h * above[i] * p, (rhs[i] + h * below[i] * di) * p
            ej, fj = h * below[j] * q, (rhs[j] + h * above[j] * fj) * q
            c[i], d[i], e[j], f[j] = ci, di, ej, fj
        for i in range(n):
            j = n - 1 - i
            g[j] = down = max(d[j] + c[j] * down, floor[j] - v[j])
            rhs[i] = up = max(f[i] + e[i] * up, floor[i] - v[i])
        for i in range(n):
            change[i] = max(g[i], rhs[i])
            v[i] += change[i]


def differences(trade, level, bump=(0, 0), less=0.0):
    """Price, delta, gamma and today's exercise boundaries, on a grid dense at the spot that no bump moves."""
    sign, cash, low, high = terms(trade)
    end, barrier, x0 = trade["maturity"], trade.get("barrier"), np.log(SPOT)
    scale = min(0.03 * accrued(trade, end)[0] ** 0.5, 0.01)
    reach = np.arcsinh((np.array([low, high]) - x0) / scale)
    du, side = np.ptp(reach) / 800, int("up" in trade.get("barrier_type", ""))
    if barrier:
        reach[side] = np.arcsinh(np.log(barrier / SPOT) / scale)
        du = abs(reach[side]) / np.ceil(abs(reach[side]) / du)
    size = 4 * 2.0**level
    first, last = (np.round(reach / du) * size).astype(int)
    s = SPOT * np.exp(scale * np.sinh(np.arange(first, last + 1) * du / size))
    gain, cell = sign * (s - trade["strike"]), np.gradient(s)
    v = np.where(abs(gain) < cell / 2, (gain + cell / 2) ** 2 / (2 * cell), np.maximum(gain, 0)) - less
    floor, live = (np.full_like(s, -np.inf) if barrier else gain), np.ones_like(s)
    if barrier:
        v[-side], live[-side] = trade["rebate"], 0
    a, b = np.diff(s)[:-1] / s[1:-1], np.diff(s)[1:] / s[1:-1]
    pillars = [t for k in ("vol", "rate", "dividend") if isinstance(trade[k], dict) for t in trade[k]["times"]]
    for start, t in reversed(list(pairwise(sorted({0.0, end, *cash, *(t for t in pillars if t < end)})))):
        if t in cash:
            v = np.where(live, np.maximum(CubicSpline(s, v)(np.maximum(s - cash[t], s[0])), floor), v)
        variance, rate, carry = (accrued(trade, t, *bump) - accrued(trade, start, *bump)) / (t - start)
        below = np.pad((variance - (rate - carry) * b) / (a * (a + b)), 1)
        above = np.pad((variance + (rate - carry) * a) / (b * (a + b)), 1)
        # Short steps at both ends: after a kink, and before gamma is read beside a moving boundary.
        count = int(size * np.ceil(150 * max((t - start) / end, 0.25 if start else 0.6)))
        march(v, floor, below, above, rate * live, -np.diff(np.cos(np.linspace(0, np.pi, count + 1))) * (t - start) / 2)
    stopped, i = (v - floor < 1e-12 * s) & (gain > 0), -first
    roots = s[np.flatnonzero(np.diff(stopped))]
    if stopped[i] and (bump != (0, 0) or stopped[i - 1 : i + 2].all()):
        return gain[i], sign, 0.0, roots
    curve, slope, _ = np.polyfit(s[i - 1 : i + 2] - SPOT, v[i - 1 : i + 2] - v[i], 2)
    return v[i], slope, 2 * curve, roots


def on_grid(trade):
    return trade.get("exercise") == "american" or trade.get("monitoring") == "continuous"


def solve(trade, level, bump=(0, 0)):
    method = differences if on_grid(trade) else quadrature
    if not trade.get("barrier_type", "").endswith("_in"):
        return np.array(method(trade, level, bump)[:3])
    # A knock-in is the vanilla less a knock-out that pays the payoff less the rebate.
    vanilla = {k: v for k, v in trade.items() if k not in ("barrier", "monitoring")}
    out = method(trade | {"rebate": 0.0}, level, bump, trade["rebate"])
    return np.subtract(quadrature(vanilla, level, bump)[:3], out[:3])


def value(trade, level):
    price, delta, gamma = solve(trade, level)
    if trade.get("exercise") == "american" and gamma == 0 and abs(delta) == 1:
        return np.array([price, delta, 0, 0, 0, 0])
    variance, rate, carry = accrued(trade, 1e-6) / 1e-6
    # The bumps halve with the grid, so the error estimate covers them too.
    bumps = np.diag([2e-4 * variance**0.5, 1e-5]) / 2**level
    vega, rho = ((solve(trade, level, tuple(b))[0] - solve(trade, level, tuple(-b))[0]) / (2 * b.sum()) for b in bumps)
    theta = rate * price - (rate - carry) * SPOT * delta - variance * SPOT**2 * gamma / 2
    return np.array([price, delta, gamma, vega, rho, theta])


def draw(kind, rng):
    def spread(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high)))

    family, tomorrow = kind.split("_")[0], "tomorrow" in kind
    end, vol = digits(spread(5 * DAY if tomorrow else DAY, 10)), digits(spread(0.05, 1), 4)
    rate, carry = rng.uniform(-0.02, 0.1), rng.uniform(-0.03, 0.08) * (rng.random() < 0.6)
    sd, call = min(vol * end**0.5, 0.8), rng.random() < 0.45  # The cap keeps strikes to sizes that trade.
    if "two" in kind:
        rate = rng.uniform(-0.02, -0.002)
        rate, carry = (rate, rng.uniform(-0.03, rate - 0.002))[:: -1 if call else 1]
    trade = {"product": {"digital": "digital", "discrete": "barrier", "continuous": "barrier"}.get(family, "vanilla")}
    trade |= {"type": "call" if call else "put", "strike": digits(SPOT * np.exp(sd * np.clip(rng.normal(), -2, 2)))}
    trade |= {"maturity": end, "spot": SPOT, "vol": vol, "rate": digits(rate, 4), "dividend": digits(carry, 4)}
    if "curves" in kind:  # Drawn as forwards, so the total variance rises.
        times = np.array(digits(end * np.array([0.15, 0.45, 0.9]) * rng.uniform(0.7, 1.4, 3)))
        forwards = {"vol": np.clip(vol * rng.uniform(0.7, 1.4, 3), 0.05, 1) ** 2}
        forwards["rate"] = np.clip(rate + rng.uniform(-0.02, 0.02, 3), -0.02, 0.1)
        if carry:
            forwards["dividend"] = np.clip(carry + rng.uniform(-0.02, 0.02, 3), -0.03, 0.08)
        for name, forward in forwards.items():
            zeros = np.cumsum(forward * np.diff(times, prepend=0)) / times
            trade[name] = {"times": times.tolist(), "values": digits(zeros**0.5 if name == "vol" else zeros, 4)}
    if family in ("american", "bermudan"):
        trade["exercise"] = family
    if trade["product"] == "barrier":
        up, away = rng.random() < 0.5, vol * DAY**0.5 * rng.uniform(-1, 2) if tomorrow else sd * rng.uniform(0.05, 2)
        trade["barrier"] = digits(SPOT * np.exp(away if up else -away))
        trade["barrier_type"] = ("up" if up else "down") + rng.choice(["_out", "_in"], p=[0.6, 0.4])
        trade |= {"rebate": digits(rng.uniform(0.5, 5) * (rng.random() < 0.5), 4), "monitoring": "continuous"}
    count = int(rng.integers(1, 2 + min(4 * end, 7)))
    paid = (np.arange(count) + rng.uniform(0.1, 0.9)) * end / count
    if family in ("bermudan", "discrete"):
        counts = [2, 4, 6, 12, 26, 52] + [126, 252] * (family == "discrete" and not tomorrow)
        n = int(rng.choice([n for n in counts if n <= max(4, 1.5 * end / DAY)]))
        dates = np.linspace(DAY if tomorrow else end / n, end, n)
        # A dividend shares a date only with a listed schedule, where the two times are the same number.
        shared = tomorrow or ("cash" in kind and n <= 26 and rng.random() < 0.5)
        paid = dates[np.unique((paid / end * (n - 1)).astype(int))] - (0 if shared else end / n / 2)
        trade["exercise_times" if family == "bermudan" else "monitoring"] = digits(dates, 6) if shared else n
    if "cash" in kind:
        paid[0] = DAY if tomorrow else paid[0]
        amounts = spread(0.3, 4) * rng.uniform(0.9, 1.1, len(paid))
        trade["cash_dividends"] = {"times": digits(paid, 6), "values": digits(amounts, 4)}
    if "near" in kind:  # Values scale with spot, strike and dividends, so scale the last two to move the boundary.
        if tomorrow:  # For an American, the Bermudan on its dividend dates has nearly the same boundary.
            roots = quadrature({"exercise_times": digits(paid, 6)} | trade, 0)[3]
            away = vol * DAY**0.5 * rng.uniform(-1.5, 1.5)
        else:
            roots, away = differences(trade, -1)[3], spread(0.001, 0.03) * rng.choice([-1, 1])
        roots = roots[(abs(np.log(roots / trade["strike"])) < 2.5 * sd) & (abs(np.log(roots / SPOT)) < 3 * sd)]
        if len(roots) < 1 + ("two" in kind) or (family == "american" and tomorrow and not call):
            return draw(kind, rng)
        factor = SPOT / rng.choice(roots) / (1 + away)
        trade["strike"] = digits(trade["strike"] * factor, 6)
        if "cash" in kind:
            trade["cash_dividends"]["values"] = digits(amounts * factor, 4)
    return trade


def record(kind, trade):
    levels = [value(trade, 0), value(trade, 1)]
    allowed = np.maximum(1e-3 * abs(levels[1]), 1e-6)
    allowed[0] = 1e-4
    if (abs(levels[1] - levels[0]) > allowed).any():
        levels.append(value(trade, 2))
    coarse, fine = levels[-2:]
    # The grid is of second order, but a free boundary makes that rough, so the whole gap is given as the error.
    best = fine + (fine - coarse) / 3 * on_grid(trade)
    price, *greeks = digits(best, 9)
    error = digits(np.maximum(abs(fine - coarse), 5e-9 * abs(best) + 1e-10), 2)
    greeks, error = dict(zip(NAMES[1:], greeks, strict=True)), dict(zip(NAMES, error, strict=True))
    return {"kind": kind, "trade": trade, "price": price, "greeks": greeks, "error": error}


def main():
    path, lines = Path(__file__).parents[1] / "tests/data/desk_truth.json", []
    order = sorted(((i + 0.5) / n, kind) for kind, n in KINDS.items() for i in range(n))
    for number, (_, kind) in enumerate(order):
        lines.append(json.dumps(record(kind, draw(kind, np.random.default_rng([1, number]))), separators=(",", ":")))
        path.write_text("[\n" + ",\n".join(lines) + "\n]\n")


if __name__ == "__main__":
    main()
