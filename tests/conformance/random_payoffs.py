"""Products made at random from the operations that fuse, and their Greeks by bumps in plain NumPy.

With an even seed, a number is compared with one that it may equal exactly. With an odd one, only counts tie.
"""

import random

import numpy as np

import gpupricer as gp

DATES = 3
MARKET = {"spot": np.array([1.0, 1.05]), "vol": np.array([0.25, 0.3]), "rate": 0.03, "correlation": 0.4}

# These give back one of their operands, or a whole number.
_CHOICES = [
    "xp.maximum({a}, {b})",
    "xp.minimum({a}, {b})",
    "xp.maximum({a}, {level})",
    "xp.clip({a}, {level}, {higher})",
    "xp.sort(xp.stack([{a}, {b}, {c}]), axis=0)[1]",
    "xp.where({condition}, {a}, {b})",
    "xp.where({condition}, {a}, {level})",
    "xp.where({a} > {b}, {a}, {b})",
]
_CURVES = ["0.5 * ({a} + {b})", "xp.sqrt({a} * {b})", "xp.exp(0.5 * xp.log({a} / {b}))", "0.9 + xp.abs({a} - {level})"]
_COUNTS = [
    "xp.sum(xp.stack([{condition}, {a} > {level}, {b} < {higher}]), axis=0)",
    "xp.floor(2 * {a} - {level})",
    "xp.round({a} / {level} + 0.4)",
    "xp.ceil(xp.maximum({a} - {level}, 0))",
    "1 + xp.sign(xp.maximum({a}, {level}) - {higher})",
]
_RELATIONS = ["==", "!=", ">=", "<=", ">", "<"]


class _Writer:
    """Lines of Python. `equals` lists, for each number, those that it may be exactly equal to."""

    def __init__(self, rng, equals, ties):
        self.rng, self.equals, self.ties, self.lines = rng, dict(equals), ties, []

    def fill(self, form):
        rng, names = self.rng, list(self.equals)
        words = dict(zip("abc", rng.sample(names, 3), strict=True))
        words |= {"level": rng.choice(["0.87", "0.96"]), "higher": rng.choice(["1.08", "1.21"])}
        used = [word for key, word in words.items() if f"{{{key}}}" in form]
        return form.format(**words, condition=self.condition() if "condition" in form else ""), used

    def number(self):
        form, name = self.rng.choice(_CHOICES * 2 + _CURVES), f"x{len(self.lines)}"
        text, used = self.fill(form)
        self.lines.append(f"{name} = {text}")
        self.equals[name] = [far for near in used for far in (near, *self.equals.get(near, ()))] * (form in _CHOICES)
        return name

    def condition(self):
        rng, tying = self.rng, [name for name, others in self.equals.items() if others]
        left, relation = rng.choice(tying), rng.choice(_RELATIONS)
        match rng.randrange(8):
            case 0:
                return f"({self.fill(rng.choice(_COUNTS))[0]} {relation} 1)"
            case 1:
                return f"(count {relation} 1)"
            case 2 if self.ties:
                return f"xp.astype({left} - {rng.choice(self.equals[left])}, xp.bool)"
            case 3:
                return f"({self.condition()} {rng.choice('&|^')} ~{self.condition()})"
        if self.ties:
            return f"({left} {relation} {rng.choice(self.equals[left])})"
        return f"({left} {rng.choice(_RELATIONS[2:])} {rng.uniform(0.9, 1.2):.4f})"


def source_of(seed):
    rng = random.Random(seed)
    known = {"s0": [], "s1": [], "first": ["s0", "high"], "high": ["s0", "first"]}
    step, payoff = (_Writer(rng, known | more, ties=seed % 2 == 0) for more in ({}, {"kept": ["s0", "s1", "high"]}))
    step.lines += ["first = xp.where(time < 0.4, s0, first)", "high = xp.maximum(high, s0)"]
    kept = [step.number() for _ in range(2)][-1]
    step.lines.append(f"return first, high, {kept}, count + {step.condition()}")
    numbers = [payoff.number() for _ in range(3)]
    payoff.lines.append(f"return xp.where({payoff.condition()}, {numbers[-1]}, 0.3) + 0.2 * {payoff.condition()}")
    opening = ["(first, high, kept, count), (s0, s1) = state, spots"]
    return "".join(
        f"def {name}:\n" + "".join(f"    {line}\n" for line in opening + writer.lines)
        for name, writer in [("step(self, xp, state, spots, time)", step), ("payoff(self, xp, state, spots)", payoff)]
    )


class _Base(gp.Product):
    def dates(self):
        return DATES

    def start(self, xp, spots):
        return 0.0, 0.93, 0.0, 0.0


def product_of(source):
    methods = {}
    exec(source, {}, methods)
    return type(_Base)("Random", (_Base,), methods | {"__module__": __name__})(maturity=1)


def _paid(product, normals, spot, vol, rate, correlation):
    moves = np.array([[1, 0], [correlation, np.sqrt(1 - correlation**2)]]) @ normals
    logs = np.cumsum((rate - vol[:, None] ** 2 / 2) / DATES + vol[:, None] * moves / np.sqrt(DATES), axis=0)
    state = [np.full(normals.shape[-1], each) for each in product.start(np, None)]
    for date, spots in enumerate(spot[:, None] * np.exp(logs), 1):
        state = product.step(np, state, spots, date / DATES)
    return np.exp(-rate) * product.payoff(np, state, spots)


def plain_price(product, paths):
    """And its standard error."""
    paid = _paid(product, np.random.default_rng(0).standard_normal((DATES, 2, paths)), **MARKET)
    return np.mean(paid), np.std(paid) / np.sqrt(paths)


def bumped_figures(product, paths):
    """Each sensitivity and its standard error, from a stencil of fourth order on shared draws."""
    normals, found = np.random.default_rng(0).standard_normal((DATES, 2, paths)), {}
    for name, bump in {"spot": 0.02, "vol": 0.025, "rate": 0.02, "correlation": 0.1}.items():
        for asset, unit in enumerate(np.eye(2) if np.ndim(MARKET[name]) else [1]):
            slopes = sum(
                weight / (12 * bump) * _paid(product, normals, **MARKET | {name: MARKET[name] + bumps * bump * unit})
                for bumps, weight in [(-2, 1), (-1, -8), (1, 8), (2, -1)]
            )
            found[name, asset] = slopes.mean(), slopes.std() / np.sqrt(paths)
    return found
