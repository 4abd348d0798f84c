"""What the GPU layers need. They skip where it is missing, except in CI."""

import os
import shutil
from importlib.util import find_spec

import pytest

REQUIRED = "GPUPRICER_REQUIRE_GPU_LAYERS"


def require(found, what):
    if not found:
        reason = f'needs {what}: pip install ".[test-cuda]", and g++'
        pytest.fail(reason) if os.environ.get(REQUIRED) else pytest.skip(reason)


def require_cupy():
    require(find_spec("cupy"), "CuPy")


def require_compiler():
    require(shutil.which("g++"), "g++")
