"""Array types that say what they hold. Shapes and units are in the docstrings that use them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Samples = NDArray[np.uint16]  # raw, as the digitiser gave them; signed ones are read as unsigned
Events = NDArray[np.void]  # rows of `EVENT_DTYPE`
Rows = NDArray[np.void]  # rows of another structured type, which is named beside it

TINY = 1e-12  # added to a divisor that may be zero
