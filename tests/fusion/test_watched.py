"""A reverse sweep can leave each path's own derivatives in a buffer."""

import numpy as np
import pytest

import gpupricer as gp
from gpupricer.backends import KernelRunner
from gpupricer.fusion import JobBatch, loop, watched
from gpupricer.fusion.derivatives.gradient import Gradient

ROWS, PATHS = 3, 2048


def product_of_rows(paths, job, values, adjoints):
    scale, rows = job

    def step(row, product):
        return product * watched(paths.xp, values.gather(row, paths.index), adjoints, row)[0, :]

    return scale * loop(0, rows, step, paths.zero + 1)[None, :]


@pytest.mark.parametrize("fuse", [True, False])
def test_each_path_gets_its_own_derivatives(fuse):
    values = np.random.default_rng(0).uniform(1, 2, (1, ROWS, 1, PATHS))
    runner = KernelRunner(gp.get_backend("numpy", fuse=fuse), JobBatch.of([(2.0, np.uint64(ROWS))]))
    buffers = {"values": values, "adjoints": np.zeros(values.shape)}
    [sums] = runner.run(Gradient(product_of_rows, (16,)), PATHS, 1, **buffers, **Gradient.sharp(2, "float64"))
    products = values.prod(axis=1, keepdims=True)
    assert runner.provenance.fused == fuse
    np.testing.assert_allclose(sums, [2 * products.sum(), products.sum()])
    np.testing.assert_allclose(buffers["adjoints"], 2 * products / values)
