"""Gives each user of an image caches of their own, under /cache. Python runs this at start-up, whatever the command.

CuPy makes its cache's folder and files private, so a second `--user` could neither read nor add to the first one's.
"""

import os

if root := os.environ.get("GPUPRICER_CACHE_ROOT"):
    for variable, name in (
        ("CUPY_CACHE_DIR", "cupy"),
        ("GPUPRICER_KERNEL_CACHE", "cpu"),
        ("MPLCONFIGDIR", "matplotlib"),
    ):
        os.environ.setdefault(variable, os.path.join(root, f"{name}-{os.getuid()}"))
