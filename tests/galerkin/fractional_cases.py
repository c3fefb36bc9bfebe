"""The problems of Zayernouri, Ainsworth and Karniadakis (2015), and Mittag-Leffler's function."""

import functools
import itertools
from fractions import Fraction

import numpy as np
from scipy.integrate import quad
from scipy.special import gamma

import pde


def manufactured(factors, orders, signs=None, reaction=0):
    """Return a system on (-1, 1)^d and its solution, a product of sums of powers.

    `factors` maps each variable to pairs (coefficient, power) of 1 + x, or of t.
    """

    def text(variable, order):
        base = "t" if variable == "t" else f"(1 + {variable})"
        terms = (
            f"({c})*gamma({p} + 1)/gamma({p} + 1 - {order})*{base}^({p} - {order})"
            if order
            else f"({c})*{base}^({p})"
            for c, p in factors[variable]
        )
        return f"({' + '.join(terms)})"

    signs = signs or {}
    names = list(factors)
    left = " + ".join(f"({signs.get(v, 1)})*rl(u, {v}, {orders[v]})" for v in names) + f" + {reaction}*u"
    right = [
        f"({signs.get(v, 1)})*" + "*".join(text(w, orders[v] if w == v else 0) for w in names) for v in names
    ]
    right.append(f"{reaction}*" + "*".join(text(w, 0) for w in names))
    conditions = [
        f"u({', '.join(str(end) if w == v else w for w in names)}) = 0"
        for v in names
        for end in ([0] if v == "t" else [-1, 1] if Fraction(orders[v]) > 1 else [-1])
    ]
    system = pde.System(
        [f"{left} = {' + '.join(right)}", *conditions], {v: (-1, 1) for v in names if v != "t"}
    )

    def exact(*points):
        values = (
            sum(_value(c) * (point + (v != "t")) ** float(Fraction(p)) for c, p in factors[v])
            for v, point in zip(names, points, strict=True)
        )
        return functools.reduce(np.multiply, values)

    return system, exact


def _value(coefficient):
    return (
        -(2 ** float(Fraction(coefficient[4:-1]))) if coefficient.startswith("-2^(") else float(coefficient)
    )


IN_TIME = [("1", "44/7")]
IN_X = [("1", "27/4"), ("-2^(5/4)", "11/2")]
IN_Y = [("1", "58/9"), ("-2^(73/63)", "37/7")]


def advection(time_order, space_order):
    return manufactured({"x": IN_X[:1], "t": IN_TIME}, {"x": space_order, "t": time_order})


def diffusion(space_order):
    return manufactured({"x": IN_X, "t": IN_TIME}, {"x": space_order, "t": "1/2"}, {"x": -1})


def helmholtz(x_order):
    return manufactured({"x": IN_X, "y": IN_Y}, {"x": x_order, "y": "3/2"}, reaction=1)


def hypercube(dimension, order="1/2", power="12/5"):
    names = [*(f"x{j}" for j in range(1, dimension)), "t"]
    return manufactured({v: [("1", power)] for v in names}, dict.fromkeys(names, order))


def largest_error(field, exact, count=41):
    """The largest error on an even grid, relative to the largest value."""
    grid = np.ix_(*(np.linspace(*interval, count) for interval in field.ranges))
    values = exact(*grid)
    return np.abs(field(*grid) - values).max() / np.abs(values).max()


@np.vectorize
def mittag_leffler(order, z):
    """E_order(-z) for z >= 0, as an integral over the rates of decay."""
    angle = np.pi * order

    def integrand(r):
        return np.exp(-((r * z) ** (1 / order))) / (r * r + 2 * r * np.cos(angle) + 1)

    if z <= 1e-3:
        return sum((-z) ** k / gamma(order * k + 1) for k in range(8))
    edges = [0, *sorted({1.0, 1 / z, 2 / z, 50 / z}), np.inf]
    parts = (quad(integrand, a, b, epsabs=1e-15, epsrel=1e-13)[0] for a, b in itertools.pairwise(edges))
    return np.sin(angle) / angle * sum(parts)
