"""What has no PIE is refused with its cause, and what has one is not."""

import pytest

from pde import EquationError, IllPosedError, System, UnsupportedError
from pde.conversion.pipeline import to_pie

ENDS = "u(0, t) = 0; u(1, t) = 0"
CLAMPED = f"{ENDS}; u_x(0, t) = 0; u_x(1, t) = 0"
CANTILEVER = "u_tt = -u_xxxx; u(0, t) = u_x(0, t) = 0"
ACOUSTICS = "u_t = w_x; w_t = u_x"

ILL_POSED = {
    f"u_t = -u_xx; {ENDS}": "backward heat",
    f"u_t = -1e-30*u_xx + u_x; {ENDS}": "backward heat",
    f"u_t = (x - 0.5)*u_xx; {ENDS}": "near x = 0",
    f"u_tt = u_xxxx; {CLAMPED}": "without bound",
    f"u_t = u_xxxx; {CLAMPED}": "without bound",
    f"u_tt = -u_xx; {ENDS}": "elliptic",
    f"u_tt = u_xx - u_xxt; {ENDS}": "without bound",
    f"u_t = w_x; w_t = -u_x; {ENDS}": "elliptic",
    f"u_t = u_xx + 3*w_xx; w_t = w_xx + 3*u_xx; w(0, t) = 0; w(1, t) = 0; {ENDS}": "backward heat",
    "u_t = 1j*u_x; u(0, t) = 0": "without bound",
    "u_t + u_x = 0; u(1, t) = 0": "outflow.*at x = 0 instead",
    "u_t + x*u_x = 0; u(1, t) = 0": "outflow.*leave it out",
    "u_t = -u_x + w; w_t = w_x - u; u(1, t) = 0; w(0, t) = 0": "outflow",
    f"{ACOUSTICS}; u(0, t) = 0; w(0, t) = 0": "at x = 1 instead",
    f"{ACOUSTICS}; u(0, t) + w(0, t) = 0; u(1, t) = 0": r"w\(0, t\) = 0` prescribes an outflow",
    "u_tt = u_xx; u(0, t) = 0; u_t(1, t) = u_x(1, t)": "outflow",
    "u_t = -u_x; u(1, t) = z(t); z_t(t) = u(0, t)": "outflow",
    "u_t = u_xx; u(0, t) = 0; u_x(0, t) = 0": "no condition fixes u at x = 1",
    f"u_t + u_xxx = 0; u_x(0, t) = 0; {ENDS}": "no condition fixes u at x = 1",
    f"u_t = u_xx; w_t = w_xx; u_x(0, t) = 0; w(0, t) = 0; {ENDS}": "no condition fixes w at x = 1",
    "u_t = u_xx; u(0, t) = 0; u(0.5, t) = 0": "no condition fixes u at x = 1",
    "u_xx + u_x/x = 1; u(0) = 1; u(1) = 0": "singular point",
    "u_t = u_xx; u(0, t) = 0": "too few.*2 needed.*add 1",
    "u_t = u_xx + u_x/x; u_x(0, t) = 0": "too few",
    f"u_t = u_xx; u_x(0, t) = 0; {ENDS}": "too many.*remove 1",
    "u_t = u_xx; u(0, t) = 0; 2*u(0, t) = 1": "dependent",
    "u_t = u_xx; u(0, t) = 0; u_t(0, t) = 1": "dependent",
    "u_xx = 1; u(0) = 0; integral(u_x(s), s, 0, 1) = u(1)": "dependent",
    "u_xx = 1; u(0) + 1e11*u(1) = 0; 1e-11*u(0) + u(1) = 1": "dependent",
    f"u_t = u_xx + u_x/x; {ENDS}": "singular point",
    "integral(exp(x*s)*u(s), s, 0, 1) = x": "first kind",
    "z(t) = z_t(t - 1)": "highest time derivative",
    "u_t = u_xx; u(0, t) = 0; u_x(1, t) = -u_t(1, t - 1)": "highest time derivative",
    "u_tt = u_xx; u(0, t) = 0; u(1, t) = -u_t(0.5, t - 1)": "highest time derivative",
    "u_tt = u_xx; u(0, t) = 0; u_x(1, t) = -u_tt(1, t - 1)": "highest time derivative",
    f"{CANTILEVER}; u_xxx(1, t) = 0; u_xx(1, t) = -u_xt(1, t - 1)": "highest time derivative",
    f"u_tt = -u_xxxx; {CLAMPED}; u(0.5, t) = 0": r"reaction R\(t\)\*delta\(x - 1/2\)",
}
UNSUPPORTED = {
    "u_t = u_xx; u(0, t) = 0; u_x(1, t) + 21e308*u(1, t) = 0": "too large for a float",
    "z_t(t) = z(t + 1)": r"z\(t \+ 1\) is an advance",
    "z_t(t) = integral(z(t + s), s, 0, 1)": "advance",
    "z_t(t) = z(t/2)": r"z\(t/2\) varies",
    "z_t(t) = integral(z(s)/(1 + t - s), s, 0, t)": "powers, exponentials and sines",
    "z_t(t) = integral(z(s), s, t/2, t)": "varies",
    f"u_t = u*u_xx; {ENDS}": "nonlinear",
    f"u_t = u_xx + u(1 - x, t); {ENDS}": "moving point",
    f"u_t = rl(u, x, 1.5); {ENDS}": "fractional",
    f"u_t = u_xx + sqrt(x)*u; {ENDS}": r"in `u_t = .*not smooth",
    f"u_t = u_xx + dx(where(x < 0.5, 1, 2)*u); {ENDS}": "one dx",
    f"u_t = u_xx + integral(u(s, t), s, 0, x/2); {ENDS}": "limit x/2",
    f"u_t = u_xx + integral(exp(s*t)*u(s, t), s, 0, 1); {ENDS}": "ties t to s",
    f"u_t = u_xx + floor(100*x)*u; {ENDS}": "limit of 64",
    "u_t + (x - 0.5)*u_x = 0": "changes sign",
    f"u_t = (x - 0.5)*u_x; {ENDS}": "changes sign",
}
WELL_POSED = [
    f"{CANTILEVER}; u_xx(1, t) = 0; u_xxx(1, t) = u_t(1, t - 1)",
    "u_t = u_xx; u(0, t) = 0; u(1, t) = -u_t(0.5, t - 1)",
    f"u_t = x*u_xx; {ENDS}",
    f"u_t = sin(pi*x)*u_xx; {ENDS}",
    f"u_t = t*u_xx; {ENDS}",
    f"u_t = -u_xx - 1e-30*u_xxxx; {CLAMPED}",
    f"u_t = 1j*u_xx; {ENDS}",
    f"u_t - u_xxt = -u_xx; {ENDS}",
    f"u_tt - u_xxtt = -u_xxxx; {CLAMPED}",
    f"u_t = u_xx + w; w_t = w_xx; {CLAMPED}",
    f"u_t = 0.1*u_xx + 0.3*w_xx; w_t = 0.3*u_xx + 0.9*w_xx; w(0, t) = 0; w(1, t) = 0; {ENDS}",
    "u_tt + 4*u_xt + 3*u_xx = 0; u(0, t) = 0; u_x(0, t) = 0",
    "u_t = -u_x + w_x; w_t = -w_x; u(0, t) = 0; w(0, t) = 0",
    f"{ACOUSTICS}; u(0, t) = w(0, t); u(1, t) = 0",
    "u_t = -u_x; u(0, t) = 2*u(1, t)",
    "u_t = -u_x; u_t(0, t) = -u(0, t)",
    "u_t = u_xx; u(0, t) = 0; u(1, t) = u(0.5, t)",
    "u_t = u_xx; u(0, t) = z(t); z_t(t) = u_x(0, t); u(1, t) = 0",
    "u_tt = -2e11*u_xxxx; u(0, t) = 0; u_x(0, t) = 0; u_xx(1, t) = 0; 2e11*u_xxx(1, t) = 1e-9*u(1, t)",
]


def system_of(text):
    return System(text, (0, 1) if "u" in text else None)


@pytest.mark.parametrize("text", ILL_POSED)
def test_ill_posed(text):
    with pytest.raises(IllPosedError, match=ILL_POSED[text]):
        system_of(text).to_pie()


@pytest.mark.parametrize("text", UNSUPPORTED)
def test_outside_the_class(text):
    with pytest.raises(UnsupportedError, match=UNSUPPORTED[text]):
        system_of(text).to_pie()


@pytest.mark.parametrize("text", WELL_POSED)
def test_well_posed(text):
    pie = system_of(text).to_pie()
    assert pie.T.range == pie.T.source == pie.A.range == pie.A.source


@pytest.mark.parametrize("text", [f"u_t = (1 - t)*u_xx; {ENDS}", "u_t + cos(t)*u_x = 0; u(0, t) = 0"])
def test_a_problem_that_turns_ill_posed_during_the_run(text):
    assert not to_pie(system_of(text), t_end=0.9).time_invariant
    with pytest.raises(IllPosedError):
        to_pie(system_of(text), t_end=3)


@pytest.mark.parametrize(
    ("text", "error", "cause"),
    [
        (f"u_t = u_xx; {ENDS}", EquationError, r"missing.*u\(x, 0\)"),
        (f"u_tt = u_xx; u(x, 0) = x; {ENDS}", EquationError, r"missing.*u_t\(x, 0\)"),
        (f"u_t = u_xx; u(x, 0) = x; u_t(x, 0) = 1; {ENDS}", EquationError, r"u_t\(x, 0\) themselves"),
        ("z_t(t) = z(t - 1)", EquationError, r"missing.*z\(0\)"),
        (f"u_t - u_xxt = u_xx; u(x, 0) = abs(x - 0.5); {ENDS}", UnsupportedError, "corner at x = 0.5"),
    ],
)
def test_initial_data_is_checked_only_when_it_is_needed(text, error, cause):
    pie = system_of(text).to_pie()
    with pytest.raises(error, match=cause):
        pie.start()
