"""An option pricer written once against the array API, for NumPy and CuPy.

The names listed here are the public interface. Submodules and underscored names are private.
"""

from gpupricer._version import __version__
from gpupricer.backends import Backend, get_backend
from gpupricer.book import price_book, to_frame
from gpupricer.curve import Curve
from gpupricer.errors import BackendError, InputError
from gpupricer.methods import PDE, Analytic, MonteCarlo, Quantization, Tree
from gpupricer.models import BlackScholes, Heston
from gpupricer.pricing import price
from gpupricer.products import Asian, Barrier, Basket, BestOf, Digital, Product, Vanilla, WorstOf
from gpupricer.result import Result
from gpupricer.studies import best_of_bounds, compare, converge, no_touch_probability, simulate, sweep, switch_option

__all__ = [
    "PDE",
    "Analytic",
    "Asian",
    "Backend",
    "BackendError",
    "Barrier",
    "Basket",
    "BestOf",
    "BlackScholes",
    "Curve",
    "Digital",
    "Heston",
    "InputError",
    "MonteCarlo",
    "Product",
    "Quantization",
    "Result",
    "Tree",
    "Vanilla",
    "WorstOf",
    "__version__",
    "best_of_bounds",
    "compare",
    "converge",
    "get_backend",
    "no_touch_probability",
    "price",
    "price_book",
    "simulate",
    "sweep",
    "switch_option",
    "to_frame",
]
