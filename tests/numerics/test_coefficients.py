"""The polynomials pasted into the source are the ones that the tool fits."""

import pytest

from gpupricer.fusion import elementary
from gpupricer.numerics import normal
from tools.fit_polynomials import FITS, fit, fit_root_of_tail


@pytest.mark.parametrize(("function", "interval", "sizes"), FITS, ids=[function.__name__ for function, _, _ in FITS])
def test_a_table_is_what_the_tool_prints(function, interval, sizes):
    pasted = (vars(elementary) | vars(normal))[f"_{function.__name__.upper()}"]
    fitted = [fit(function, interval, terms)[0] for terms in sizes]
    assert pasted == dict(zip(("float64", "float32"), fitted, strict=True))


def test_the_root_of_the_tail_is_what_the_tool_prints():
    assert fit_root_of_tail()[0] == normal._ROOT_OF_TAIL
