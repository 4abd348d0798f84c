"""A local vol's step: its moments by quadrature, and the slopes that it gives its derivatives."""

import numpy as np
import pytest

from gpupricer.methods.simulation.dynamics import milstein

NORMALS, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS /= WEIGHTS.sum()


def end_of(start, whole, skew, normals, has_limits=True):
    return milstein.milstein_step(np, start, whole, skew, normals, has_limits).state[0]


@pytest.mark.parametrize("seed", range(5))
def test_the_spot_keeps_its_mean_and_limits_are_left_out_only_where_they_do_nothing(seed):
    rng = np.random.default_rng(seed)
    whole, skew = rng.uniform(0, 0.6, (2, 200, 1)) * np.reshape([1, 1.5], (2, 1, 1))
    skew *= rng.choice([-1, 1], skew.shape)
    ends = end_of(0.0, whole, skew, NORMALS)
    square = np.minimum(abs(whole * skew), 0.1)[:, 0]
    # The first terms that the series leave out.
    assert (abs(np.exp(ends) @ WEIGHTS - 1) < 3 * square**4 + 8 * square**3 * whole[:, 0] ** 2 + 1e-14).all()
    differs = (ends != end_of(0.0, whole, skew, NORMALS, has_limits=False)).any(axis=1)
    assert differs.tolist() == [milstein.needs_limits(*pair) for pair in zip(whole, abs(skew), strict=True)]
    assert 0 < differs.sum() < len(differs)


@pytest.mark.parametrize("has_limits", [True, False])
def test_its_slopes_are_those_of_its_value(has_limits, monkeypatch):
    rng, given = np.random.default_rng(0), []
    *inputs, normals = rng.normal(size=500), rng.uniform(0, 0.6, 500), rng.uniform(-0.9, 0.9, 500), rng.normal(size=500)
    monkeypatch.setattr(milstein, "with_slopes", lambda xp, inputs, value, slopes: given.append(slopes()) or value)
    end_of(*inputs, normals, has_limits)
    for nudge, slope in zip(1e-7 * np.eye(3)[..., None], given[0], strict=True):
        up, down = (end_of(*(inputs + sign * nudge), normals, has_limits) for sign in (1, -1))
        np.testing.assert_allclose((up - down) / 2e-7, slope, atol=1e-7)
