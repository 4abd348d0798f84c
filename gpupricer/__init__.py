"""An option pricer written once against the array API, for NumPy and CuPy.

The names in `__all__` are the public interface. Submodules and underscored names are private.
"""

from importlib import import_module as _import_module

from gpupricer._version import __version__

# Each name is imported when first used, so that the command line is in charge before the slow imports start.
_NAMES = {
    "backends": ("Backend", "get_backend"),
    "book.valuation": ("price_book",),
    "book.writing.frame": ("to_frame",),
    "calibration.report": ("Calibration",),
    "calibration.steps": ("calibrate",),
    "curve": ("Curve",),
    "errors": ("BackendError", "InputError"),
    "field_types": ("Schedule", "Time"),
    "implied": ("implied_vol",),
    "settings": ("Analytic", "MonteCarlo", "PDE", "Quantization", "Tree"),
    "models": ("Bates", "Black76", "BlackScholes", "Heston", "LocalVol", "Merton", "StochasticLocalVol"),
    "one_trade": ("price", "solve"),
    "products": (
        "Asian",
        "Autocallable",
        "Barrier",
        "Basket",
        "BestOf",
        "Digital",
        "Note",
        "Product",
        "Share",
        "Touch",
        "Vanilla",
        "WorstOf",
    ),
    "result": ("Result",),
    "surface": ("Surface",),
    "studies.comparison": ("compare", "converge"),
    "studies.derived": ("best_of_bounds", "no_touch_probability", "switch_option"),
    "studies.risk.assessment": ("risk",),
    "studies.simulation": ("simulate",),
    "studies.smiles": ("fit_surface",),
    "studies.sweeps": ("sweep",),
}
_MODULES = {name: module for module, names in _NAMES.items() for name in names}

__all__ = ["__version__", *sorted(_MODULES)]


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(_import_module(f"{__name__}.{_MODULES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
