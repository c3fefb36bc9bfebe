"""After subs, a solve repeats no symbolic work, and its answer does not depend on earlier solves."""

import sys

import numpy as np
import pytest

import galerkin
import pde

XS = np.linspace(0, 1, 9)
ENDS = "u(0, t) = 0; u(1, t) = 0; "
# The text, the end time, further declarations, and the inputs. The parameter is k.
FAMILIES = {
    "diffusivity": ("u_t = k*u_xx; u(0, t) = exp(-k*t); u_x(1, t) = -sin(1)*exp(-k*t); u(x, 0) = cos(x)", 1),
    "wavenumber": ("u_t = u_xx; u_x(0, t) = 0; u(1, t) = cos(k)*exp(-k^2*t); u(x, 0) = cos(k*x)", 0.2),
    "wave": ("u_tt = k^2*u_xx - k*u_t; " + ENDS + "u(x, 0) = sin(pi*x); u_t(x, 0) = 0", 1),
    "growth": ("u_t = u_xx + 10*k*u; " + ENDS + "u(x, 0) = sin(pi*x)", 1),
    "Robin": ("u_xx = k*x*u - 1; u(0) = k; u_x(1) + k*u(1) = 0", None),
    "delayed": ("u_t = u_xx - k*u(x, t - 0.5); " + ENDS + "u(x, 0) = sin(pi*x)", 1),
    "steep start": ("u_t = u_xx; " + ENDS + "u(x, 0) = exp(-300*k*(x - 0.5)^2)", 0.01),
    "varying in time": ("u_t = (1 + k*t)*u_xx; " + ENDS + "u(x, 0) = sin(pi*x)", 0.1),
}


def system_of(name, k):
    return pde.System(FAMILIES[name][0], (0, 1), parameters={"k": k})


def values(system, name):
    t_end = FAMILIES[name][1]
    return galerkin.solve(system, t_end)["u"](*((XS,) if t_end is None else (XS, t_end)))


@pytest.mark.parametrize("name", FAMILIES)
def test_a_point_is_solved_as_if_it_were_typed_whatever_came_before(name):
    first = values(system_of(name, 1).subs({"k": 1.75}), name)
    typed = values(system_of(name, 1.75), name)
    assert np.abs(first - typed).max() < 1e-10 * np.abs(typed).max()
    base = system_of(name, 1)
    values(base.subs({"k": 3.0}), name)
    assert np.array_equal(values(base.subs({"k": 0.5}).subs({"k": 1.75}), name), first)


@pytest.mark.parametrize("name", ["diffusivity", "wavenumber", "wave", "growth"])
def test_a_later_point_builds_no_formula(name):
    base, built = system_of(name, 1), []
    values(base.subs({"k": 1.25}), name)
    point = base.subs({"k": 1.5})

    def watch(frame, event, _):
        if event == "call" and frame.f_code.co_name in ("flatten", "xreplace", "to_pie", "_compile"):
            built.append(frame.f_code.co_name)

    sys.setprofile(watch)
    try:
        values(point, name)
    finally:
        sys.setprofile(None)
    assert not built


def test_special_values_are_converted_on_their_own():
    base = system_of("diffusivity", 1)
    values(base.subs({"k": 2.0}), "diffusivity")
    with pytest.raises(pde.IllPosedError):
        values(base.subs({"k": -1.0}), "diffusivity")
    exact = np.sin(np.pi * XS) * np.exp(-(np.pi**2))
    assert values(system_of("growth", 1).subs({"k": 0}), "growth") == pytest.approx(exact, abs=1e-13)


def test_an_input_may_change_between_the_points():
    base = pde.System("z_t(t) = k*w(t) + w_t(t); z(0) = 0", inputs=["w"], parameters={"k": 1})
    for k, w, exact in [(2.0, "t", 2.0), (3.0, lambda t: 1 + 0 * t, 3.0), (4.0, "k*t", 12.0)]:
        assert galerkin.solve(base.subs({"k": k}), 1, inputs={"w": w})["z"](1) == pytest.approx(exact)
