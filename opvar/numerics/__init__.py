"""Polynomial series, quadrature and scaling: the numerical tools that all three packages share."""

import sys

EPS = sys.float_info.epsilon
