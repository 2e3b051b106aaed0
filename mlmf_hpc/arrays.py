"""The array type of all numerical code."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
