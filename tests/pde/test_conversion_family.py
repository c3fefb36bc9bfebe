"""A family's weighted sum is the PIE that converting each point gives, or the point gets no weights."""

import pytest
import sympy

from pde import System
from pde.conversion.family import pie_family

ENDS = "u(0, t) = u(1, t) = 0"
SIGNALS = {"inputs": ["w"], "outputs": {"y": "b*u(1, t) + w(t)"}}


def generic(text, **options):
    return System(text, (0, 1), parameters={"a": None, "b": None}, **options)


def weights(system, a, b=1.0):
    return pie_family(system).weights({sympy.Symbol("a"): a, sympy.Symbol("b"): b})


@pytest.mark.parametrize(
    "text",
    [
        "u_t = a*u_xx + (b*exp(x) - a^2*(1 + b*x))*u; u(0, t) = sin(a*t); u(1, t) = b*w(t)",
        "u_t = u_xx + x*w(t); u_x(0, t) = a*u(0, t) + t; b*u_x(1, t) + u(1, t)/a = w(t) + u(0, t)",
        "a*u_tt = b*u_xx + u(0.5, t); u(0, t) = w(t); u_x(1, t) = -a*u_t(1, t)",
        "u_t = a*u_xx + 1j*b*u; u_x(0, t) = u_x(1, t) = w(t)",
        "u_t = a*(u_xx + u_x/x) + b*w(t); u(1, t) = 0",
        "u_t = u_xx; z_t(t) = -a*z(t - b) + w(t); u(0, t) = z(t); u(1, t) = 0",
    ],
)
def test_the_weighted_sum_is_the_pie(text):
    system = generic(text, **SIGNALS)
    family, found = pie_family(system), weights(system, 0.3, 2.5)
    pie = system.subs({"a": 0.3, "b": 2.5}).to_pie()
    assert family.pie.layout == pie.layout
    for side in ("left", "right", "output", "primary"):
        for name in ("state", "inputs", "data"):
            expected, *parts = (getattr(getattr(each, side), name).numeric() for each in (pie, *family.parts))
            total = sum(
                (weight * part for weight, part in zip(found.tolist(), parts, strict=True)), -expected
            )
            kernels = (total.P, total.Q1, total.Q2, total.R0, total.R1, total.R2)
            assert max(abs(kernel.coefficients).max(initial=0) for kernel in kernels) < 1e-13


@pytest.mark.parametrize(
    ("text", "good", "bad"),
    [
        (f"u_t = a*u_xx; {ENDS}", [1e-9, 1e9, 1j, 1 + 1j], [-1.0, 0.0, -1 + 1j]),
        (f"u_t = (1 - a)*u_xx; {ENDS}", [-3.0, 0.5], [1.0, 1.5]),
        (f"u_t = (1 - a*x)*u_xx; {ENDS}", [-3.0, 0.5], [2.0]),
        (f"u_t = dx(where(x < 0.5, a, b)*u_x); {ENDS}", [0.1, 30.0], [0.0, -1.0, 1e12]),
        (f"u_t = sqrt(a)*u_xx; {ENDS}", [2.0], [-2.0]),
        ("u_t = a*u_x; u(0, t) = 0", [-2.0], [2.0]),
        ("u_t = u_xx; u_x(0, t) = 0; u_x(1, t) = a*u(1, t)", [-1e6, 0.1], [1e-9]),
        ("u_t = u_xx; u(0, t) = 0; u_x(1, t) = a*u(1, t)", [0.5, 2.0], [1.0]),
        ("u_tt = u_xx; u(0, t) = 0; u_x(1, t) = a*u_t(1, t)", [-1.0, 0.5], [1.0]),
        ("u_tt = a*u_xx; u(0, t) = 0; u_x(1, t) = u_t(1, t)", [4.0], [1.0]),
        (f"u_t = u_xx + a*v_xx; v_t = v_xx + u_xx; v(0, t) = v(1, t) = 0; {ENDS}", [0.5], [2.0]),
        (f"u_t = u_xx; z_t(t) = -z(t - a); {ENDS}", [2.0], [0.0, -1.0]),
    ],
)
def test_a_point_that_is_refused_or_special_has_no_weights(text, good, bad):
    system = generic(text)
    assert [a for a in good + bad if weights(system, a) is None] == bad


@pytest.mark.parametrize("term", ["exp(a*x)*u", "where(x < a, 1, 2)*u", "u(a, t)", "sin(a*t)*u"])
def test_a_parameter_that_is_no_factor_gives_no_family(term):
    assert pie_family(generic(f"u_t = u_xx + {term}; {ENDS}")) is None
