"""What the speed table compares with: the same work in other libraries, each in the fastest way that we know.

Every peer gets all the cores that this process may use, as we do.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Network = Callable[[np.ndarray], np.ndarray]
"""From one normalised image to its residual."""


def normalised(products: Any, sums: Any, length: int) -> Any:
    """The NCC matrix, in place, from the products and sums of rows of that length. In NumPy or PyTorch."""
    products -= sums[:, None] * (sums / length)
    scale = products.diagonal() ** -0.5
    products *= scale
    products *= scale[:, None]
    return products
