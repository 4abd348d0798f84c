"""What the extras and the Docker images promise. CI also installs them."""

import os
import re
import runpy
import tomllib
from pathlib import Path
from unittest import mock

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]


@pytest.mark.parametrize("extra", ["dask-cuda12", "dask-cuda13"])
def test_pip_cannot_fall_back_on_a_dask_cuda_from_2021(extra):
    ours, dask_cuda = map(Requirement, EXTRAS[extra])
    assert "dask" not in ours.extras
    assert not dask_cuda.specifier.contains("0.18.0")


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="the images run Linux")
def test_two_users_of_an_image_get_a_kernel_cache_each():
    settings = " ".join(re.findall(r"^ENV (.*)", (ROOT / "docker" / "Dockerfile").read_text(), re.MULTILINE))

    def cache_of(user):
        image = dict(setting.split("=", 1) for setting in settings.split())
        with mock.patch.dict(os.environ, image, clear=True), mock.patch("os.getuid", return_value=user):
            runpy.run_path(ROOT / "docker" / "user_caches.py")
            return Path(os.environ["CUPY_CACHE_DIR"])

    assert cache_of(1000) != cache_of(1001)
    assert cache_of(1000).parent == cache_of(1001).parent == Path("/cache")  # Which anyone may write to.
