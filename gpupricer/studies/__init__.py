"""Questions that take several prices, or something other than a price, to answer."""

from gpupricer.studies.comparison import compare, converge
from gpupricer.studies.derived import best_of_bounds, no_touch_probability, switch_option
from gpupricer.studies.simulation import simulate
from gpupricer.studies.smiles import fit_surface
from gpupricer.studies.sweeps import sweep

__all__ = [
    "best_of_bounds",
    "compare",
    "converge",
    "fit_surface",
    "no_touch_probability",
    "simulate",
    "sweep",
    "switch_option",
]
