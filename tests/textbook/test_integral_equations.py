import numpy as np
import pytest
from numpy import cos, pi, sin
from scipy.special import erfcx

import galerkin
from opvar import Opvar
from pde import IllPosedError, System
from tests.textbook.answers import assert_solves, roots


@pytest.mark.parametrize(
    ("text", "domain", "exact"),
    [
        ("u(x) = 1 - integral((x - y)*u(y), y, 0, x)", (0, 10), cos),
        ("integral(cos(x - s)*u(s), s, 0, x) = x", (0, 2), lambda x: 1 + x * x / 2),
        ("u(x) = sin(x) + integral(sin(x)*cos(s)*u(s), s, 0, pi/2)", (0, pi / 2), lambda x: 2 * sin(x)),
        ("u(x) = x + integral(min(x, s)*u(s), s, 0, 1)", (0, 1), lambda x: sin(x) / cos(1)),
        ("u(x) = 1 + integral(exp(-abs(x - s))*u(s), s, -1, 1)/2", (-1, 1), lambda x: 2.5 - x * x / 2),
    ],
)
def test_closed_forms(text, domain, exact):
    assert_solves(System(text, domain), "u", exact)


def test_first_kind_without_a_solution():
    with pytest.raises(IllPosedError, match="at x = 0 its integrals vanish"):
        System("integral(u(s), s, 0, x) = 1 + x", (0, 2)).to_pie()


def test_abel_equation_as_typed_and_as_a_fractional_derivative():
    typed = System("u(x) = 1 - integral(u(s)/sqrt(x - s), s, 0, x)", (0, 1))
    assert_solves(typed, "u", lambda x: erfcx(np.sqrt(pi * x)))
    rewritten = System("rl(v, x, 0.5)/gamma(0.5) = 1 - v; v(0) = 0", (0, 1))
    assert_solves(rewritten, "v", lambda x: 1 - erfcx(np.sqrt(pi * x)))


def test_karhunen_loeve_expansion():
    covariance = Opvar(R1="exp(-abs(x - s))", R2="exp(-abs(x - s))", domain=(-1, 1))
    numbers = roots(lambda w: (cos(w) - w * sin(w)) * (w * cos(w) + sin(w)), 0.1, 9, 3)
    np.testing.assert_allclose(galerkin.eigenvalues(covariance, 3), 2 / (1 + numbers**2), rtol=1e-12)
