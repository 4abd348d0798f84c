"""Runs the files named by --load, for the products that they define."""

import runpy
import traceback
from collections.abc import Iterator, Sequence
from itertools import pairwise

from gpupricer.errors import InputError, shown
from gpupricer.products import Product

# No cluster's worker can import a module of this name, so the classes are sent to it whole.
_MODULE = "gpupricer_loaded"


def products_to_load(arguments: Sequence[str]) -> list[type[Product]]:
    """They are needed before the arguments are parsed, since their fields become flags."""
    paths = [value for word, value in pairwise(arguments) if word == "--load"]
    paths += [word.removeprefix("--load=") for word in arguments if word.startswith("--load=")]
    return [product for path in dict.fromkeys(paths) for product in _defined_in(path)]


def _defined_in(path: str) -> Iterator[type[Product]]:
    try:
        names = runpy.run_path(path, run_name=_MODULE)
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == path]
        place = f" at line {lines[-1]}" if lines else ""
        raise InputError(f"--load {shown(path)} failed{place} ({type(error).__name__}: {error}): mend it") from None
    classes = (value for value in names.values() if isinstance(value, type) and value is not Product)
    if not (found := dict.fromkeys(each for each in classes if issubclass(each, Product))):
        raise InputError(f"--load {shown(path)} defines no product: write a subclass of gpupricer.Product there")
    yield from found
