"""The backend selector, and the eager, fused and distributed ways to run a range of paths."""

from gpupricer.backends.backend import Backend
from gpupricer.backends.selector import get_backend

__all__ = ["Backend", "get_backend"]
