"""Names for the kinds of array that pass through the package."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# The array API has no static types yet, so these two only tell the reader what is meant.
Array: TypeAlias = Any
Namespace: TypeAlias = Any

HostArray: TypeAlias = NDArray[np.float64]
