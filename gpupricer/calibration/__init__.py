"""From a listed chain or a surface to a market."""

from gpupricer.calibration.report import Calibration
from gpupricer.calibration.steps import calibrate

__all__ = ["Calibration", "calibrate"]
