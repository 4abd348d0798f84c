"""What a user may write in a product: what is refused, what fuses, and what is advised."""

import math

import numpy as np
import pytest
from scipy import special, stats

import gpupricer as gp
from gpupricer.backends.runner import KernelRunner
from gpupricer.fusion.jobs import JobBatch
from tests.truth import assert_within_error, black_scholes

ONE = gp.BlackScholes(spot=100, vol=0.25, rate=0.03)
THREE = gp.BlackScholes(spot=[100, 95, 105], vol=[0.2, 0.25, 0.3], rate=0.03, correlation=0.5)
FEW = gp.MonteCarlo(paths=2048, control_variate=False)
EAGER = gp.get_backend("numpy", fuse=False)
WEIGHTS = np.array([0.5, 0.3, 0.2])


def paying(amount, **members):
    class Mine(gp.Product):
        def payoff(self, xp, state, spots):
            return amount(xp, spots)

    return type("Mine", (Mine,), members | {"__module__": __name__})(maturity=1)


# Each is multiplied by 0 below, so that no comparison of numbers could find it.
CROSSING = {
    "no axis": lambda xp, s: xp.min(s),
    "axis 1": lambda xp, s: xp.max(s, axis=1),
    "axis -1": lambda xp, s: s.sum(axis=-1, keepdims=True)[0],
    "method": lambda xp, s: s[0].mean(),
    "numpy": lambda xp, s: np.median(s[0]),
    "list": lambda xp, s: xp.max([s[0], s[0]]),
    "ufunc": lambda xp, s: np.maximum.reduce(s[0]),
    "dot": lambda xp, s: s[0] @ s[0],
    "any": lambda xp, s: 1.0 if xp.any(s > 1e9) else 0.0,
    "column": lambda xp, s: s[:, 0][0],
    "element": lambda xp, s: s[0, 0],
    "last": lambda xp, s: s[0][-1],
    "slice": lambda xp, s: s[:, :1][0],
    "listed": lambda xp, s: s[0, [0, 1]].sum(),
    "reversed": lambda xp, s: s[0, ::-1],
    "cumsum": lambda xp, s: xp.cumsum(s[0] > 1e9),
    "accumulate": lambda xp, s: np.minimum.accumulate(s, axis=1)[0],
    "sort": lambda xp, s: xp.sort(s)[0],
    "roll": lambda xp, s: np.roll(s[0], 1),
    "behind tanh": lambda xp, s: xp.min(xp.tanh(s)),
    "behind scipy": lambda xp, s: special.ndtr(s[0]).max(),
    "behind asarray": lambda xp, s: xp.asarray(s).min(),
    "transposed": lambda xp, s: s.T.min(axis=0)[0],
}


@pytest.mark.parametrize("market", [ONE, THREE])
@pytest.mark.parametrize("name", CROSSING)
def test_code_that_crosses_paths_is_refused(name, market):
    with pytest.raises(gp.InputError, match=r"Mine\.payoff .*across paths.* line \d+"):
        gp.price(paying(lambda xp, s: s[0] + 0 * CROSSING[name](xp, s)), market, FEW)


@pytest.mark.parametrize("amount", [lambda xp, s: xp.max(s, axis=1), lambda xp, s: xp.maximum(100 - min(s[0]), 0)])
def test_a_crossing_that_is_returned_or_made_in_plain_python_is_refused(amount):
    with pytest.raises(gp.InputError, match=r"Mine\.payoff .*across paths"):
        gp.price(paying(amount), THREE, FEW)


def test_a_crossing_is_found_in_the_state_and_on_an_early_date():
    class Early(gp.Product):
        def dates(self):
            return 4

        def start(self, xp, spots):
            return xp.tanh(spots[0]) > 2

        def cash_flow(self, xp, state, spots, time):
            return xp.sum(state) if time < 0.3 else 0.0

        def payoff(self, xp, state, spots):
            return spots[0]

    with pytest.raises(gp.InputError, match=r"Early\.cash_flow reduces across paths with sum"):
        gp.price(Early(maturity=1), ONE, FEW)


def masked(xp, s):
    paid = xp.zeros(s.shape[1])
    paid[s[0] > 100] = s[0][s[0] > 100]
    below = np.flatnonzero(np.asarray(s[0]) <= 100)
    paid[below] = s[0, below]
    return paid


# Each is the first asset.
APART = {
    "slice": lambda xp, s: s[:1],
    "new axis": lambda xp, s: s[..., None, :][0, 0],
    "zeros": lambda xp, s: xp.zeros(s.shape[1]) + s[0, :],
    "transposed": lambda xp, s: s.T @ np.array([1.0, 0, 0]),
    "paths first": lambda xp, s: xp.stack([s[0], 0 * s[0]], axis=1).max(axis=1),
    "over assets": lambda xp, s: xp.cumsum(s, axis=0)[0],
    "flattened": lambda xp, s: s.ravel().reshape(s.shape)[0],
    "gathered": lambda xp, s: s[xp.argmax(0 * s, axis=0), np.arange(s.shape[1])],
    "masked": masked,
    "looped": lambda xp, s: np.array([s[0, path] for path in range(s.shape[1])]),
    "iterated": lambda xp, s: np.array([float(spot) for spot in s[0]]),
    "vectorized": lambda xp, s: np.vectorize(abs)(s[0]),
    "scipy": lambda xp, s: s[0] * stats.norm.cdf(s[0]),
    "as long as the paths": lambda xp, s: s[0] * xp.mean(xp.ones(37)),
}


@pytest.mark.parametrize("name", APART)
def test_code_that_keeps_paths_apart_has_its_price(name):
    truth = gp.price(paying(lambda xp, s: s[0]), THREE, FEW, backend=EAGER).price
    assert gp.price(paying(APART[name]), THREE, FEW).price == pytest.approx(truth, rel=1e-12)


def test_any_path_gives_todays_spot():
    class Struck(gp.Product):
        def start(self, xp, spots):
            return spots[0, 0]

        def payoff(self, xp, strike, spots):
            return xp.maximum(spots[0] - strike, 0)

    assert_within_error(gp.price(Struck(maturity=1), ONE, FEW), black_scholes("call", 100, 100, 1, 0.25, 0.03))


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("cashflow", "cash_flow"),
        ("cash_flows", "cash_flow"),
        ("exercise_val", "exercise_value"),
        ("exercise", "exercise_value"),
        ("Dates", "dates"),
        ("setp", "step"),
        ("pay_off", "payoff"),
    ],
)
def test_a_misspelt_method_is_refused(written, meant):
    product = paying(lambda xp, s: s[0], **{written: lambda self, xp, state, spots, time: 5.0})
    with pytest.raises(gp.InputError, match=rf"Mine\.{written} .*did you mean {meant}\?"):
        gp.price(product, ONE, FEW)


def through_a_function(product, xp, spots):
    return product.starts(xp, spots)


def test_a_helper_may_have_a_name_like_ours():
    class Helped(gp.Product):
        def cashflow(self, xp, spots):
            return through_a_function(self, xp, spots)

        def starts(self, xp, spots):
            return 5.0

        def cash_flows(self):
            return "a report"

        def rates(self):
            return []

        def payoff(self, xp, state, spots):
            return self.cashflow(xp, spots)

    assert gp.price(Helped(maturity=1), ONE, FEW).price == pytest.approx(5 * math.exp(-0.03))


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"strike": 100.0}, "write strike: float = 100.0"),
        ({"maturity": 2.0}, "write maturity: float = 2.0"),
        ({"dates": 4}, "must be a method"),
        ({"dates": property(lambda self: 4)}, "hides the method"),
        ({"dates": lambda self: self.count}, r"dates\(\) failed"),
        ({"weights": None, "__annotations__": {"weights": np.ndarray}}, r"list\[float\]"),
        ({"start": lambda self, xp, spots: "alive"}, "must return numbers"),
        ({"start": lambda self, xp, spots: np.ones(2)}, "paths on the last axis"),
    ],
)
def test_a_slip_in_the_class_is_explained(members, message):
    with pytest.raises(gp.InputError, match=message):
        gp.price(paying(lambda xp, s: s[0], **members), ONE, FEW)


def test_a_quoted_annotation_may_name_a_local_type():
    Level = float

    class Quoted(gp.Product):
        strike: "Level"

    assert Quoted(maturity=1, strike=3).strike == 3


FUSING = {
    "ufuncs": lambda xp, s: np.maximum(np.exp(np.log(s[0])) - 100, 0) + np.abs(np.power(s[1], 2) - 1e4),
    "functions": lambda xp, s: np.where(np.any(s < 90, axis=0), np.min(s, 0), np.clip(s[0], a_min=95, a_max=None)),
    "methods": lambda xp, s: s.min(axis=0) + s.max(0) + (s - s.mean(axis=0, keepdims=True)).prod(axis=0),
    "clip": lambda xp, s: (s[0] - 100).clip(0, 20) + s[1].clip(min=90) + s[2].round(1) + np.round(s[2], -1),
    "casts": lambda xp, s: (s > 100).astype(float).sum(axis=0) + np.logical_and((s > 100).sum(axis=0), 1),
    "constants": lambda xp, s: np.dot(WEIGHTS, s) + WEIGHTS @ np.sort(s, axis=0) + np.zeros(s.shape[1]),
    "remainder": lambda xp, s: (s[0] - 100) % 7 + s[1] % -3 + 500 % s[2] + (100 - s[0]) // 7,
    "count": lambda xp, s: (s > 100).sum(axis=0) % 2,
    "numpy's own": lambda xp, s: np.ones(s.shape[1]),
}


@pytest.mark.parametrize("name", FUSING)
def test_ordinary_numpy_fuses_and_gives_the_eager_price(name):
    fused, eager = (gp.price(paying(FUSING[name]), THREE, FEW, backend=backend) for backend in ("numpy", EAGER))
    assert fused.fused, fused.warnings
    assert fused.price == pytest.approx(eager.price, rel=1e-11)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_remainder_is_numpys_to_the_bit(dtype):
    def divide(paths, job, numbers):
        dividend, divisor = numbers.load(0)
        numbers.store(0, paths.xp.stack([dividend % divisor, dividend // divisor]))

    rng = np.random.default_rng(0)
    divisors = rng.choice([-1, 1], 4000) * np.exp(rng.uniform(-5, 5, 4000))
    quotients = rng.choice([-1, 1], 4000) * np.exp(rng.uniform(-3, -np.log(np.finfo(dtype).eps) - 3, 4000))
    quotients[::2] = quotients[::2].round()
    plain = np.array(np.meshgrid([0, 1, -1, 0.3, 0.75, -1e-30, 1e3], [0.1, -0.1, 0.25, 1 / 12, 2, 0, np.inf]))
    pairs = np.hstack([[quotients * divisors, divisors], plain.reshape(2, -1)]).astype(dtype)
    engine = KernelRunner(gp.get_backend("numpy"), JobBatch.of([(0.5, np.uint64(0))], pairs.dtype.name))
    buffer = engine.buffer(1, 2, pairs.shape[1])
    buffer[..., : pairs.shape[1]] = pairs
    engine.run(divide, pairs.shape[1], 1, numbers=buffer)
    remainders, floors = buffer.reshape(2, -1)[:, : pairs.shape[1]]
    assert engine.provenance.fused
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(remainders, pairs[0] % pairs[1])
        finite = np.isfinite(pairs[1])
        np.testing.assert_array_equal(floors[finite], (pairs[0] // pairs[1])[finite])


@pytest.mark.parametrize(
    ("amount", "advice"),
    [
        (lambda xp, s: np.tanh(s[0]), "xp.exp(2 * x)"),
        (lambda xp, s: special.ndtr(s[0]), "ndtr"),
        (lambda xp, s: s.argmax(axis=0), "xp.where"),
        (lambda xp, s: 1.01 ** s[0], "xp.exp(power * xp.log(base))"),
        (lambda xp, s: np.array([s[0], s[1]]).max(axis=0), "xp.stack"),
        (lambda xp, s: s.sum(axis=0, initial=1), "docs/own-products.md"),
        (masked, "xp.where"),
    ],
)
def test_what_cannot_fuse_says_what_to_write(amount, advice):
    warning = gp.price(paying(amount), THREE, FEW).warnings[0]
    assert all(part in warning for part in ("Mine.payoff on line", advice))
    assert "Trace" not in warning
