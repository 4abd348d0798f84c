import sys

import array_api_compat
import pytest

from gpupricer.backends import fused, probe
from tests.gpu import double
from tests.gpu.requirements import require_compiler, require_cupy


def _forget():
    fused.fuse.cache_clear()
    probe._tried_gpu.cache_clear()


@pytest.fixture
def gpu(monkeypatch):
    """Puts the test double in the place of CuPy, and gives the state of its pretend machine."""
    require_cupy()
    require_compiler()
    modules = double.modules()
    for name, module in modules.items():
        monkeypatch.setitem(sys.modules, name, module)
    monkeypatch.setattr(array_api_compat, "cupy", modules["array_api_compat.cupy"])
    _forget()
    yield double.gpu
    _forget()
