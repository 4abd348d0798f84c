"""Layer 4: the same parity tests on a real GPU. Run them with `pytest -m gpu`."""

import pytest

import gpupricer as gp
from gpupricer.parity.comparison import check
from gpupricer.parity.trades import parity_set, wide_set

pytestmark = pytest.mark.gpu
CASES = {case.trade.id: case for case in (*parity_set(), *wide_set())}


@pytest.mark.parametrize("name", CASES)
def test_parity(name):
    auto = gp.get_backend("auto")
    if auto.name != "cupy":
        pytest.skip(f"no GPU: {auto.reason}")
    comparisons = list(check(CASES[name], [gp.get_backend("cupy", fuse=False), auto]))
    assert comparisons
    assert [each.fault for each in comparisons] == [None] * len(comparisons)
