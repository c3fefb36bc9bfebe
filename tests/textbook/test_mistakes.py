import pytest
import sympy

import galerkin
from pde import PdeError, System

HEAT = "u_t = u_xx; u(0, t) = 0; u(1, t) = 0; u(x, 0) = sin(pi*x)"


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("u_t = u_xx", "u_t + u_xx = 0", "backward heat.*check the sign"),
        ("u(1, t)", "u(0.5, t)", "no condition fixes u at x = 1"),
        ("u(1, t)", "u(2, t)", "outside the domain"),
        ("u(1, t)", "u(L, t)", "L is not declared"),
        ("u(0, t)", "u(0)", r"write u\(0, t\)"),
        ("u_t =", "u_tt =", r"add an equation u_t\(x, 0\)"),
        ("u_t =", "i*u_t =", "the imaginary unit is 1j"),
        ("u_xx", "uxx", "uxx is not declared.*u_xx"),
        ("sin(pi*x)", "min(x, 1j)", "min takes real numbers"),
        ("sin(pi*x)", "0; u_t(x, 0) = 0", "leave it out"),
    ],
)
def test_the_message_names_the_cause(right, wrong, message):
    with pytest.raises(PdeError, match=message):
        galerkin.solve(System(HEAT.replace(right, wrong), (0, 1)), t_end=1)


@pytest.mark.parametrize("end", [float("inf"), sympy.oo, "inf"])
def test_a_half_line_gets_the_remedy(end):
    with pytest.raises(PdeError, match="must be finite; end it where"):
        System("u_t = u_xx; u(0, t) = 1; u(x, 0) = 0", (0, end))


def test_a_refusal_points_to_no_method_that_refused_too():
    with pytest.raises(galerkin.MethodError, match="no method fits") as refusal:
        galerkin.solve(System("z_t(t) = z(t)^2*z(t/2); z(0) = 0.5"), t_end=1)
    assert "method=" not in str(refusal.value)


def test_the_advice_on_a_middle_support_works():
    beam = "u_xxxx = 1{}; u(0) = u(1) = u(2) = 0; u_xx(0) = u_xx(2) = 0"
    with pytest.raises(PdeError, match=r"reaction R\*delta\(x - 1\).*R_x = 0"):
        galerkin.solve(System(beam.format(""), (0, 2)))
    sol = galerkin.solve(System(beam.format(" + R*delta(x - 1); R_x = 0"), (0, 2)))
    assert sol["R"](0.5) == pytest.approx(-5 / 4, rel=1e-10)
