"""An operator's definition evaluated by Gauss quadrature, with none of the algebra's rules."""

import numpy as np
from scipy.special import roots_legendre


def integrate(integrand, lower, upper, count=16):
    """Integrate `integrand(s)[..., node, component]` between limits that may be arrays."""
    nodes, weights = roots_legendre(count)
    lower, upper = (np.asarray(end, dtype=float)[..., None] for end in np.broadcast_arrays(lower, upper))
    values = integrand(lower + (upper - lower) * (nodes + 1) / 2)
    return np.einsum("...nc,...n->...c", values, weights * (upper - lower) / 2)


def times(matrices, vectors):
    return (matrices @ vectors[..., None])[..., 0]


def act(op, element, count=16):
    """Return the image of `(z, u)`, where `u(x)` has shape `(..., components)`."""
    (z, u), (a, b) = element, op.domain.floats

    def function(x):
        lower = integrate(lambda s: times(op.R1(x[..., None], s), u(s)), a, x, count)
        upper = integrate(lambda s: times(op.R2(x[..., None], s), u(s)), x, b, count)
        return op.Q2(x) @ z + times(op.R0(x), u(x)) + lower + upper

    return op.P() @ z + integrate(lambda s: times(op.Q1(s), u(s)), a, b, count), function


def dot(first, second, domain):
    (z, u), (w, v) = first, second
    return np.vdot(z, w) + integrate(lambda x: u(x).conj() * v(x), *domain.floats).sum()


def element(space, phase=0.0):
    """Return a complex `(z, u)` that is no polynomial, with all components different."""
    z = np.exp(1j * (phase + np.arange(1, space.finite + 1)))
    rates = (0.4 + 0.7j) * np.arange(1, space.functions + 1) - phase
    return z, lambda x: np.exp(x[..., None] * rates)


def distance(first, second, domain):
    """Return the largest difference of two elements, relative to their size if that is above 1."""
    x = np.linspace(*domain.floats, 5)
    left, right = (np.concatenate([z, u(x).ravel()]) for z, u in (first, second))
    return np.abs(left - right).max(initial=0) / np.abs(right).max(initial=1)


def composition_error(A, B):
    start = element(B.source)
    return distance(act(A @ B, start), act(A, act(B, start)), A.domain)


def adjoint_error(A):
    u, v = element(A.source), element(A.range, 0.3)
    left, right = dot(act(A, u), v, A.domain), dot(u, act(A.H, v), A.domain)
    return abs(left - right) / max(1, abs(left))
