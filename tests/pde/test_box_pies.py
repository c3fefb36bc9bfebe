"""PIEs on a box. For any polynomial v, the states that it gives must meet the typed conditions, and
``d/dt left - right`` must be the residual of the typed equations, which SymPy works out from those states."""

import pytest
import sympy
from sympy import Rational, integrate

import opvar
import pde
from opvar import Opvar

x, y, r, t, theta = sympy.symbols("x y r t theta")
SQUARE = {"x": (0, 1), "y": (0, 1)}
WALLS = "u(0, y, t) = u(1, y, t) = u(x, 0, t) = u(x, 1, t) = 0"


def sides(pie):
    """Return the four sides and the inputs, for polynomials as the entries of v and w."""

    def polynomials(labels, seed):
        return [
            (1 + k * t + t**2)
            * (seed + k + sympy.prod(sympy.Symbol(a) + j for j, a in enumerate(label.axes)))
            for k, label in enumerate(labels)
        ]

    v, w = polynomials(pie.layout.fundamental, 1), polynomials(pie.layout.inputs, 2)

    def image(operator, values):
        if 0 in operator.shape:
            return sympy.zeros(operator.shape[0], 1)
        result = operator(*values)
        return sympy.Matrix(result if isinstance(result, tuple) else [result])

    def value(side):
        total = image(side.state, v) + image(side.inputs, w)
        total += sympy.Matrix(side.known) if side.known else 0 * total
        return sum((factor * value(part) for factor, part in side.varying), total)

    left, right, states, outputs = map(value, (pie.left, pie.right, pie.primary, pie.output))
    return list(left.diff(t) - right), list(states), list(outputs), w


def assert_zero(*exprs):
    assert [sympy.expand(expr) for expr in exprs] == [0] * len(exprs)


def test_heat_is_a_product_of_greens_operators():
    pie = pde.System(f"u_t = u_xx + u_yy; {WALLS}; u(x, y, 0) = x*y", SQUARE).to_pie()
    G, one = Opvar(R1="s*(x - 1)", R2="x*(s - 1)"), Opvar(R0=1)
    assert opvar.tensor(x=G, y=G) == pie.T
    assert opvar.tensor(x=one, y=G) + opvar.tensor(x=G, y=one) == pie.A
    assert pie.start() == (x * y,)
    assert "v = u_xxyy" in repr(pie)
    assert r"\int_{0}^{x}" in pie.latex()


def test_data_inputs_outputs_and_varying_coefficients():
    system = pde.System(
        "u_t = (1 + x*y*t)*u_xx + u_xy/2 + 2*u_yy + y*w(x, y, t) + x*t; u_x(0, y, t) = 0;"
        "u_x(1, y, t) = 2*t*y^2; u(x, 0, t) = 0; u_y(x, 1, t) + u(x, 1, t) = 3*t*x^2",
        SQUARE,
        inputs=["w"],
        outputs={"m": "integral(integral(x*u(x, y, t), x, 0, 1), y, 0, 1)", "f": "u_y(x, 0, t)"},
    )
    (row,), (u,), (m, f), (w,) = sides(system.to_pie())
    equation = (
        u.diff(t) - (1 + x * y * t) * u.diff(x, 2) - u.diff(x, y) / 2 - 2 * u.diff(y, 2) - y * w - x * t
    )
    assert_zero(row - equation, u.diff(x).subs(x, 0), u.diff(x).subs(x, 1) - 2 * t * y**2, u.subs(y, 0))
    assert_zero((u.diff(y) + u).subs(y, 1) - 3 * t * x**2, f - u.diff(y).subs(y, 0))
    assert_zero(m - integrate(x * u, (x, 0, 1), (y, 0, 1)))


def test_a_plate_has_a_momentum():
    ends = "u_x(0, y, t) = u_xx(1, y, t) = u_yy(x, 0, t) = u_yy(x, 1, t) = 0"
    pie = pde.System(f"u_tt + u_t = -u_xxxx - 2*u_xxyy - u_yyyy; {WALLS}; {ends}", SQUARE).to_pie()
    (first, second), (u,), _, _ = sides(pie)
    equation = u.diff(t, 2) + u.diff(t) + u.diff(x, 4) + 2 * u.diff(x, 2, y, 2) + u.diff(y, 4)
    assert_zero(
        first.diff(t) + second - equation, u.diff(x).subs(x, 0), u.diff(y, 2).subs(y, 1), u.subs(x, 1)
    )


def test_an_edge_state_and_an_ode_are_coupled_both_ways():
    system = pde.System(
        "u_t = u_xx + u_yy; p_t(x, t) = -p(x, t) + u_y(x, 0, t); z_t(t) = integral(u_x(1, y, t), y, 0, 1);"
        "u(0, y, t) = 0; u(1, y, t) = y*(1 - y)*z(t); u(x, 0, t) = p(x, t); u(x, 1, t) = 0",
        SQUARE,
    )
    pie = system.to_pie()
    (for_z, for_p, for_u), values, _, _ = sides(pie)
    states = dict(zip((label.name for label in pie.layout.states), values, strict=True))
    u, p, z = (states[name] for name in "upz")
    assert_zero(u.subs(x, 0), u.subs(x, 1) - y * (1 - y) * z, u.subs(y, 0) - p, u.subs(y, 1))
    assert_zero(for_u - u.diff(t) + u.diff(x, 2) + u.diff(y, 2), for_p - p.diff(t) - p + u.diff(y).subs(y, 0))
    assert_zero(for_z - z.diff(t) + integrate(u.diff(x).subs(x, 1), (y, 0, 1)))


def test_a_condition_that_varies_along_its_face_becomes_a_row():
    text = (
        "u_t = u_xx + u_yy; u(0, y, t) = u(x, 0, t) = u(x, 1, t) = 0; u_x(1, y, t) + (1 + y)*u(1, y, t) = 0"
    )
    (face, row), (u,), _, _ = sides(pde.System(text, SQUARE).to_pie())
    assert_zero(face + (u.diff(x) + (1 + y) * u).subs(x, 1), row - u.diff(t) + u.diff(x, 2) + u.diff(y, 2))


def test_inflow_and_periodic_conditions_of_two_states():
    text = (
        "a_t = -a_x + a_y + b; b_t = b_x - b_y - a; a(0, y, t) = b(0, y, t); b(1, y, t) = 0;"
        "a(x, 0, t) = a(x, 1, t); b(x, 0, t) = b(x, 1, t)"
    )
    (for_a, for_b), (a, b), _, _ = sides(pde.System(text, SQUARE).to_pie())
    assert_zero((a - b).subs(x, 0), b.subs(x, 1), a.subs(y, 0) - a.subs(y, 1), b.subs(y, 0) - b.subs(y, 1))
    assert_zero(for_a - a.diff(t) - a.diff(x) + a.diff(y) + b, for_b - b.diff(t) + b.diff(x) - b.diff(y) - a)


def test_the_polar_form_on_an_annulus():
    text = (
        "u_t = u_rr + u_r/r + u_yy/r^2; u(1, y, t) = u(2, y, t) = 0; u(r, 0, t) = u(r, 2*pi, t);"
        "u_y(r, 0, t) = u_y(r, 2*pi, t)"
    )
    pie = pde.System(text, {"r": (1, 2), "y": (0, "2*pi")}).to_pie()
    u = pie.T("r*y^2")
    laplacian = u.diff(r, 2) + u.diff(r) / r + u.diff(y, 2) / r**2
    assert_zero(u.subs(r, 2), u.diff(y).subs(y, 0) - u.diff(y).subs(y, 2 * sympy.pi))
    assert pie.A("r*y^2")(1.25, 2.0) == pytest.approx(float(laplacian.subs({r: 1.25, y: 2})), rel=1e-11)


def test_a_delayed_field_is_carried_along_a_second_axis():
    text = "u_t = u_xx - u(x, t - 0.5); u(0, t) = u(1, t) = 0; u(x, 0) = x"
    pie = pde.System(text, (0, 1), history={"u": "x*(1 + t)"}).to_pie()
    (u, past), (force, transport) = pie.T("2 + x", "x*theta"), pie.A("2 + x", "x*theta")
    assert_zero(past.subs(theta, 0) - u, force - u.diff(x, 2) + past.subs(theta, 1))
    assert_zero(transport + 2 * past.diff(theta), u.subs(x, 0), u.subs(x, 1))
    assert (pie.delays, pie.start()) == ((Rational(1, 2),), (x, x * (1 - theta / 2)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("u_t = u_xx + u_yy; u(0, y, t) = u(1, y, t) = u(x, 0, t) = 0", "face y = 1"),
        (f"u_t = u_xx + u_yy; {WALLS}; u_x(0, y, t) = 0", "face x = 0"),
        (f"u_t = u_xx + u_yy; {WALLS}; u(1, y, t) = y", "face x = 1.*contradicts"),
        (f"u_t = u_xx - u_yy; {WALLS}", "along y"),
        ("u_t = -u_x - u_y; u(1, y, t) = u(x, 0, t) = 0", "face x = 1"),
        ("u_t = u_xx + u_yy; u(0, y, t) = u(x, 0, t) = u(x, 1, t) = 0; u(1, y, t) = y", "x = 1.*y = 1"),
    ],
)
def test_ill_posed_conditions_are_refused_by_their_face(text, message):
    with pytest.raises(pde.IllPosedError, match=message):
        pde.System(text, SQUARE).to_pie()
