import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import gpupricer as gp
from gpupricer.backends.pacing import Pacer
from gpupricer.numerics import sobol
from gpupricer.numerics.bivariate import bivariate_cdf
from gpupricer.numerics.linalg import batched_lstsq, correlation_factor
from gpupricer.numerics.lognormal import approximate_time_value
from gpupricer.numerics.normal import log_normal_cdf, normal_cdf
from gpupricer.numerics.pairwise import PairwiseSum, sum_blocks
from gpupricer.numerics.philox import box_muller, normals, philox, random_words


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [
        ("0 0 0 0", "0 0", "6627e8d5 e169c58d bc57ac4c 9b00dbd8"),
        ("ffffffff ffffffff ffffffff ffffffff", "ffffffff ffffffff", "408f276d 41c83b0e a20bc7c6 6d5451fd"),
        ("243f6a88 85a308d3 13198a2e 03707344", "a4093822 299f31d0", "d16cfe09 94fdcceb 5001e420 24126ea1"),
    ],
)
def test_philox_gives_random123s_known_answers(counter, key, expected):
    counter, key, expected = ([int(word, 16) for word in text.split()] for text in (counter, key, expected))
    assert philox(counter, key) == expected
    assert [int(word[0]) for word in philox([np.array([word], np.uint64) for word in counter], key)] == expected


def test_normals_are_independent_and_normal():
    draws = np.array(normals(np, random_words(3, 0, np.arange(100_000, dtype=np.uint64), 0), 4, np.float64))
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.001
    of_different_draws = np.tile(np.eye(4), (2, 2)) == 0
    assert abs(np.corrcoef(np.concatenate([draws, draws**2]))[of_different_draws]).max() < 4 / np.sqrt(100_000)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_extreme_words_give_finite_normals(dtype):
    ends = np.array([0, 2**32 - 1], np.uint64)
    assert np.hypot(*box_muller(np, ends, ends, dtype)) == pytest.approx([6.764, 0], abs=1e-3)
    assert sobol.word_to_normal(np, ends.astype(np.uint32), dtype) == pytest.approx([-6.338, 6.338], abs=1e-3)


def test_the_approximate_time_value_is_within_its_stated_error_and_never_negative():
    rng = np.random.default_rng(0)
    total_vol = np.exp(rng.uniform(-12, 2, 20_000))
    log_moneyness = rng.normal(0, 3, 20_000) * total_vol
    forward, near = np.exp(log_moneyness), abs(log_moneyness) / total_vol - total_vol / 2
    exact = np.minimum(forward, 1) * special.ndtr(-near) - np.maximum(forward, 1) * special.ndtr(-near - total_vol)
    found = approximate_time_value(np, forward, 1.0, log_moneyness, total_vol)
    assert (abs(found - exact) < 1e-7 * (forward + 1)).all()
    assert found.min() >= 0


def test_the_normal_cdf_keeps_its_digits_in_the_tails():
    xs = np.linspace(-37, 8, 601)
    exact = np.array([float(mpmath.ncdf(mpmath.mpf(x))) for x in xs])
    # Rounding the argument alone moves the value by x^2 ulps.
    assert (abs(normal_cdf(np, xs) / exact - 1) < 2.3e-16 * (4 + xs**2)).all()
    far = -np.logspace(-1, 9, 200)
    np.testing.assert_allclose(log_normal_cdf(np, far), special.log_ndtr(far), rtol=2e-15)


def test_the_normal_quantile():
    words = np.unique(np.geomspace(1, 2**32 - 1, 2000).astype(np.uint32))
    np.testing.assert_allclose(
        sobol.word_to_normal(np, words, np.float64), special.ndtri((words + 0.5) / 2**32), atol=2e-10
    )


@pytest.mark.parametrize("correlation", [-1, -0.999, -0.4, 0, 0.7, 0.9999, 1])
def test_the_bivariate_cdf(correlation):
    for h, k in [(0, 0), (0, -1.5), (0.3, 0.3), (1, -1), (-2, 0.7), (3, 5), (-6, -1)]:
        if abs(correlation) == 1:
            exact = special.ndtr(min(h, k)) if correlation > 0 else max(special.ndtr(h) - special.ndtr(-k), 0)
        else:
            # Plackett's integral of the density over the correlation, in the angle that removes its singularity.
            def density(angle, h=h, k=k):
                return np.exp(-(h * h + k * k - 2 * h * k * np.sin(angle)) / (2 * np.cos(angle) ** 2)) / (2 * np.pi)

            exact = (
                special.ndtr(h) * special.ndtr(k) + integrate.quad(density, 0, np.arcsin(correlation), epsabs=1e-14)[0]
            )
        assert bivariate_cdf(np, *np.array([[h], [k], [correlation]], float))[0] == pytest.approx(exact, abs=1e-13)


def test_direction_numbers_make_scipys_points():
    directions, gray = sobol.direction_numbers(300), np.arange(4096) ^ (np.arange(4096) >> 1)
    points = np.bitwise_xor.reduce(directions[None, :, :12] * (gray[:, None, None] >> np.arange(12) & 1), axis=-1)
    np.testing.assert_array_equal(points / 2**32, stats.qmc.Sobol(300, scramble=False).random(4096))


def test_scrambled_points_keep_one_in_each_stratum():
    market = gp.BlackScholes(spot=[1, 1], vol=1, rate=0.5, correlation=0)
    uniforms = special.ndtr(np.log(gp.simulate(market, [1.0], 1024, sampler="sobol", antithetic=False)[0]))
    assert all(len(set((1024 * row).astype(int))) == 1024 for row in uniforms)
    assert len(set(zip(*(32 * uniforms).astype(int), strict=True))) == 1024


def test_batched_lstsq_survives_lost_rank_and_empty_samples():
    rng = np.random.default_rng(0)
    designs, targets = rng.normal(size=(4, 50, 4)) * [1, 1e8, 1e-8, 1], rng.normal(size=(4, 50))
    designs[1, :, 3], designs[2, :, 1], designs[3] = designs[1, :, 0], 0, 0
    solved = batched_lstsq(np, designs.mT @ designs, (designs.mT @ targets[..., None])[..., 0])
    for design, target, found in zip(designs, targets, solved, strict=True):
        scaled = design / [1, 1e8, 1e-8, 1]
        np.testing.assert_allclose(design @ found, scaled @ np.linalg.lstsq(scaled, target)[0], atol=1e-9)


@given(st.integers(2, 8), st.integers(1, 8), st.integers(0, 1000))
def test_a_correlation_of_any_rank_has_a_triangular_factor(assets, rank, seed):
    loads = np.random.default_rng(seed).normal(size=(assets, rank))
    loads /= np.linalg.norm(loads, axis=1, keepdims=True)
    factor = correlation_factor(loads @ loads.T)
    np.testing.assert_allclose(np.tril(factor) @ np.tril(factor).T, loads @ loads.T, atol=1e-12)


@given(st.integers(1, 200), st.randoms(use_true_random=False))
def test_however_the_blocks_are_cut_their_sum_has_the_same_bits(blocks, random):
    values = np.random.default_rng(blocks).lognormal(0, 8, (1, blocks))
    pacer, total = (
        Pacer(1024 * blocks, 1.0, first=1024 * random.randint(1, 64), filling=0, largest=2**30),
        PairwiseSum(),
    )
    for span in pacer:
        total.add(span.size, sum_blocks(np, values[:, span.start // 1024 :][:, : span.length // 1024]))
        pacer.record(span, random.lognormvariate(0, 2))
    assert total.total() == sum_blocks(np, values)


def test_slow_launches_never_shrink_below_what_fills_the_device():
    pacer = Pacer(2**22, 0.15, first=2**20, filling=100 * 1024, largest=2**30)
    sizes = [pacer.record(span, 10.0) or span.size for span in pacer]
    assert min(sizes) == 128 * 1024
