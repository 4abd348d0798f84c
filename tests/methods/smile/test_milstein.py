"""A local vol's step, and its moments by quadrature."""

import numpy as np
import pytest

from gpupricer.montecarlo.dynamics import milstein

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
