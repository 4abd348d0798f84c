"""Names for the kinds of array that pass through the package."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

# The array API has no static types yet, so these two only tell the reader what is meant.
Array: TypeAlias = Any
Namespace: TypeAlias = Any

# A NumPy array on the host, of float64 unless its use says otherwise.
HostArray: TypeAlias = NDArray[Any]
