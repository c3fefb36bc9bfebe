"""The seven examples of Lewis (1989), with the printed exponents."""

import numpy as np
from scipy.special import erfc, xlogy

import pde


def heat(right, initial="0", ends=("0", "0"), domain=(0, 1), **declarations):
    a, b = domain
    text = f"u_t = {right}; u({a}, t) = {ends[0]}; u({b}, t) = {ends[1]}; u(x, 0) = {initial}"
    return pde.System(text, domain, **declarations)


def sine_series(x, t, coefficient):
    """The solution of u_t = u_xx with the given coefficients of the odd sines."""
    k = np.pi * np.arange(1, 2000, 2)
    x, t = np.asarray(x), np.asarray(t)
    return np.einsum(
        "...k,...k->...", coefficient(k) * np.sin(k * x[..., None]), np.exp(-k * k * t[..., None])
    )


def parabola(x, t):
    # Before t = 1e-5 the series is slow, and the two ends have not yet felt each other.
    def layer(d):
        z = d / (2 * np.sqrt(np.maximum(t, 1e-300)))
        z = np.minimum(z, 30)
        return 2 * t * ((1 + 2 * z * z) * erfc(z) - 2 * z * np.exp(-z * z) / np.sqrt(np.pi))

    return np.where(
        t < 1e-5, x * (1 - x) - 2 * t + layer(x) + layer(1 - x), sine_series(x, t, lambda k: 8 / k**3)
    )


# number: (right-hand side, initial data, solution, (alpha, beta, gamma, delta))
EXAMPLES = {
    1: (
        "u_xx + exp(-t)*(x*(1 - t)*(1 - x) + 2*t)",
        "0",
        lambda x, t: t * np.exp(-t) * x * (1 - x),
        (0.5, 0.5, 0.5, 1),
    ),
    2: (
        "u_xx + t^0.5*exp(-t)*((1.5 - t)*x*(1 - x) + 2*t)",
        "0",
        lambda x, t: t**1.5 * np.exp(-t) * x * (1 - x),
        (0.5, 0.5, 1, 1),
    ),
    3: (
        "u_xx + t^0.5*exp(-t)*x^-0.5*(1 - x)^-0.5*((1.5 - t)*x^2*(1 - x)^2 - 0.75*t*(8*x^2 - 8*x + 1))",
        "0",
        lambda x, t: t**1.5 * np.exp(-t) * (x * (1 - x)) ** 1.5,
        (1, 1, 1, 1),
    ),
    4: (
        "u_xx + t^1.5*exp(-t)*((3/(2*t) - 1)*x*log(x) - 1/x)",
        "0",
        lambda x, t: t**1.5 * np.exp(-t) * xlogy(x, x),
        (0.5, 0.5, 1, 1),
    ),
    5: (
        "u_xx + (1 - t)*exp(-t)*x^2*(1 - x)^2 - 2*t*exp(-t)*(1 - 6*x + 6*x^2)",
        "0",
        lambda x, t: t * np.exp(-t) * (x * (1 - x)) ** 2,
        (1.5, 1.5, 0.5, 1),
    ),
    6: (
        "u_xx - u_x",
        "exp(x/2)*x*(1 - x)",
        lambda x, t: np.exp(x / 2 - t / 4) * parabola(x, t),
        (0.5, 0.5, 0.5, 2),
    ),
    7: ("u_xx", "sin(pi*x)", lambda x, t: np.exp(-(np.pi**2) * t) * np.sin(np.pi * x), (0.5, 0.5, 0.5, 4)),
}


def example(number):
    """Return the system, its solution, and the printed exponents by name."""
    right, initial, exact, exponents = EXAMPLES[number]
    return heat(right, initial), exact, dict(zip(("alpha", "beta", "gamma", "delta"), exponents, strict=True))


def error_at_nodes(solution, exact):
    """The thesis's measure: the largest absolute error at the sinc nodes."""
    step, (m_x, n_x, m_t, n_t) = solution.details["step"], solution.details["limits"]
    x = 1 / (1 + np.exp(-step * np.arange(-m_x, n_x + 1)))[:, None]
    t = np.exp(step * np.arange(-m_t, n_t + 1))
    return np.abs(solution["u"](x, t) - exact(x, t)).max()
