"""What the speed table compares with: the same work in other libraries, each in the fastest way that we know.

Every peer gets all the cores that this process may use, as we do.
"""

from collections.abc import Callable

import numpy as np

Network = Callable[[np.ndarray], np.ndarray]
"""From one normalised image to its residual."""
