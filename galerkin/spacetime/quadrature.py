"""The tanh-sinh rule, which integrates any integrable power or logarithm at an end to rounding."""

import math
from functools import lru_cache

import numpy as np
from scipy.special import expit


@lru_cache(maxsize=128)
def tanh_sinh(degree: int, nearest: float = 1e-18) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return nodes in (0, 1), their distances from 1, and weights, that resolve polynomials of the degree.

    >>> nodes, _, weights = tanh_sinh(0, 1e-40)
    >>> round(float(weights @ nodes**-0.5), 14)
    2.0
    """
    step = 1 / (12 + degree / 2)
    count = math.ceil(math.asinh(-math.log(nearest) / math.pi) / step)
    places = step * np.arange(-count, count + 1)
    nodes, rests = expit(math.pi * np.sinh(places)), expit(-math.pi * np.sinh(places))
    return nodes, rests, step * math.pi * np.cosh(places) * nodes * rests
