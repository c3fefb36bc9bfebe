"""The operators of a PIE against the paper, known Green's functions and plain calculus."""

import pickle

import numpy as np
import pytest
import sympy
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from opvar import Opvar, identity, s, x
from opvar.expressions import t, vectorize
from pde import IllPosedError, System
from pde.conversion import assembly
from tests.pde.manufactured import read

nu, k, L = sympy.symbols("nu k L")
HALF = sympy.Rational(1, 2)


def pie_of(text, domain=(0, 1), **options):
    return System(text, domain, **options).to_pie()


def image(operator, functions, finite=()):
    """Apply an exact operator by SymPy's integration, apart from the algebra's own rules."""
    a, b = operator.domain.lower, operator.domain.upper
    z, u = sympy.Matrix(len(finite), 1, finite), sympy.Matrix(functions)
    Q2, R0, R1, R2 = (kernel.to_sympy() for kernel in (operator.Q2, operator.R0, operator.R1, operator.R2))

    def integral(kernel, lower, upper):
        primitive = (kernel * u.subs(x, s)).applyfunc(
            lambda entry: sympy.Poly(entry, s).integrate().as_expr()
        )
        return primitive.subs(s, upper) - primitive.subs(s, lower)

    return list((Q2 * z + R0 * u + integral(R1, a, x) + integral(R2, x, b)).expand())


@pytest.mark.parametrize(("value", "expected"), [(0.5, HALF), (None, nu)])
def test_example_1a(value, expected):
    pie = pie_of("u_t = nu*u_xx; u(-1, t) = sin(t); u_x(1, t) = t", (-1, 1), parameters={"nu": value})
    assert Opvar.from_volterra_fredholm(0, x - s, -x - 1, domain=(-1, 1)) == pie.T
    assert Opvar(R0=expected, domain=(-1, 1)) == pie.A
    assert pie.left.data == Opvar(Q2=[[1, x + 1]], domain=(-1, 1))
    assert pie.h == (sympy.sin(t), t)


def test_example_1b_on_the_mapped_interval():
    pie = pie_of("u_t = x*u_xx; u(0, t) = 0; u(2, t) = -4*t - 4", (0, 2))
    printed = Opvar.from_volterra_fredholm(0, x - s, (x + 1) * (s - 1) / 2, domain=(-1, 1))
    assert pie.T.on_interval((-1, 1)) == printed
    assert pie.A.on_interval((-1, 1)) == Opvar(R0=x + 1, domain=(-1, 1))


@pytest.mark.parametrize("equation", ["u_t + 4*u_x = 0", "-4*u_x = u_t", "0 = 2*u_t + 8*u_x"])
def test_example_3a_however_it_is_typed(equation):
    pie = pie_of([equation, "u(-1, t) = sin(t)"], (-1, 1))
    assert Opvar(R1=1, domain=(-1, 1)) == pie.T
    assert Opvar(R0=-4, domain=(-1, 1)) == pie.A


def test_the_papers_beam_in_any_order_of_conditions():
    pie = pie_of("q_x(2, t) = 0; p_t = -2*q_xx; p(0, t) = 0; q_t = p_xx; q(2, t) = 0; p_x(0, t) = 0", (0, 2))
    assert Opvar(R1=[[x - s, 0], [0, 0]], R2=[[0, 0], [0, s - x]], domain=(0, 2)) == pie.T
    assert Opvar(R0=[[0, -2], [1, 0]], domain=(0, 2)) == pie.A


def test_matrices_give_appendix_a():
    B = sympy.Matrix([[2, 1, 0, 0, 1, 0], [0, 1, 1, 0, 0, 0], [0, 0, 0, 3, 0, 1]])
    A0, A1, A2 = (
        sympy.Matrix([[1, x, 0], [0, 2, 1], [x, 0, 3]]),
        sympy.Matrix([[1, 0], [-1, x], [0, 1]]),
        [0, 0, 1],
    )
    pie = System.from_matrices(A0, A1, [[entry] for entry in A2], B, domain=(0, 1)).to_pie()
    traces = sympy.Matrix([[1, 0, 0], [1, 0, 0], [0, 1, 0], [0, 1, 1], [0, 0, 1], [0, 0, 1]])
    Q = sympy.Matrix([[0, 0, 0], [0, 1, 0], [0, 0, 0], [0, 0, 1 - s], [0, 0, 0], [0, 0, 1]])
    constants = -(B * traces).inv() * B * Q
    G0, G1 = sympy.diag(1, 0, 0), sympy.diag(0, 1, x - s)
    G2 = sympy.Matrix([[0, 0, 0], [1, 0, 0], [0, 1, x]]) * constants
    G3, G4 = sympy.Matrix([[0, 1, 0], [0, 0, 0]]), sympy.Matrix([[0, 0, 0], [0, 0, 1]])
    H = A0 * G0 + A1 * G3 + sympy.diag(0, 0, 1), A0 * G1 + A1 * G4, A0 * G2 + A1 * G4 * constants
    assert Opvar.from_volterra_fredholm(G0, G1, G2) == pie.T
    assert Opvar.from_volterra_fredholm(*H) == pie.A


def test_greens_function_of_a_symbolic_robin_end_on_a_symbolic_interval():
    text = "u_t = u_xx; u(0, t) = 0; u_x(L, t) + k*u(L, t) = 0"
    T = pie_of(text, (0, "L"), parameters={"k": None, "L": None}).T
    below = -s * (1 + k * (L - x)) / (1 + k * L)
    assert Opvar(R1=below, R2=below.xreplace({x: s, s: x}), domain=(0, L)) == T


def test_greens_function_of_the_cantilever():
    pie = pie_of("u_tt = -u_xxxx; u(0, t) = 0; u_x(0, t) = 0; u_xx(1, t) = 0; u_xxx(1, t) = 0")
    assert pie.primary.state[0, 0] == Opvar(R1=s**2 * (3 * x - s) / 6, R2=x**2 * (3 * s - x) / 6)
    assert Opvar(R0=[[0, 1], [-1, 0]]) == pie.A


@settings(max_examples=15, deadline=None)
@given(st.data(), st.lists(st.integers(1, 3), min_size=1, max_size=2))
def test_any_fundamental_state_meets_the_conditions(data, orders):
    """Small integer rows make B_T singular about as often as not."""
    names = dict(zip("uw", orders, strict=False))
    traces = [
        f"{n}{'_' * bool(j)}{'x' * j}({e})"
        for n, order in names.items()
        for j in range(order)
        for e in (0, 2)
    ]
    row = st.lists(st.sampled_from([0, 0, 1, -1]), min_size=len(traces), max_size=len(traces))
    rows = data.draw(st.lists(row.filter(any), min_size=sum(orders), max_size=sum(orders)))
    conditions = [
        " + ".join(f"({c})*{trace}" for c, trace in zip(row, traces, strict=True) if c) + f" = {index + 1}"
        for index, row in enumerate(rows)
    ]
    system = System([*(f"{name}_{'x' * order} = 0" for name, order in names.items()), *conditions], (0, 2))
    if np.linalg.matrix_rank(rows) < len(rows):
        with pytest.raises(IllPosedError, match="dependent"):
            system.to_pie()
        assume(False)
    pie = system.to_pie()
    v = [x**3 - 2 * x + 1, x**2 + 3][: len(orders)]

    def value(side):
        return [
            a + b
            for a, b in zip(image(side.state, v), image(side.data, sympy.zeros(0, 1), pie.h), strict=True)
        ]

    states = dict(zip(names, value(pie.primary), strict=True))
    sides = [[read(side, states).doit() for side in row.split("=")] for row in conditions]
    assert [sympy.expand(left - right) for left, right in sides] == [0] * len(rows)
    assert value(pie.right) == [states[name].diff(x, order) for name, order in names.items()]
    # v is the highest derivative plus a polynomial of low degree, which is zero where B_T is invertible.
    assert (pie.A - identity(len(orders), domain=(0, 2))).R0.is_zero


@pytest.mark.parametrize("length", [1, sympy.Rational(1, 10**6), 10**6])
def test_insulated_ends_shift_v_in_its_own_units(length):
    pie = pie_of(f"u_t = u_xx; u_x(0, t) = 0; u_x({length}, t) = 0", (0, length))
    u = 3 * x**2 * length - 2 * x**3 + 7
    assert image(pie.T, [u.diff(x, 2) + u.subs(x, 0) / length**2]) == [u.expand()]


def test_a_nearly_insulated_end_puts_no_large_number_into_t():
    T = pie_of("u_t = u_xx; u_x(0, t) = 0; u_x(1, t) + 1e-12*u(1, t) = 0").T
    assert abs(T.R1(0.7, 0.2)) < 2


def test_inputs_and_outputs():
    outputs = {"y": "integral(u(s, t), s, 0, 1) + 3*w(t)", "slope": "u_x"}
    text = "u_t = u_xx + x*w(t) + f(x, t); u(0, t) = d(t); u_x(1, t) = 0"
    pie = pie_of(text, inputs=["f", "w", "d"], outputs=outputs)
    assert [entry.name for entry in pie.layout.inputs] == ["w", "d", "f"]
    assert Opvar(Q2=[[x, 0]], R0=1) == pie.B
    assert pie.Tw == Opvar(Q2=[[0, 1]], source=(2, 1))
    assert Opvar(Q1=s**2 / 2 - s, R2=-1) == pie.C
    assert Opvar(P=[[3, 1]], range=(1, 1), source=(2, 1)) == pie.D


def test_a_delay_is_a_transport_state_or_a_lag():
    system = System("z_t(t) = -z(t - tau); z(0) = 2", parameters={"tau": None}, history={"z": "cos(t)"})
    tau = sympy.Symbol("tau")
    pie = system.to_pie()
    assert Opvar(P=1, Q2=1, R1=1) == pie.T
    assert Opvar(P=-1, Q1=-1, R0=-1 / tau) == pie.A
    assert pie.start() == (2, sympy.cos(tau * x))
    assert pie.delays == (tau,)


def test_coefficients_in_time_are_split_off():
    pie = pie_of("u_t = (2 + sin(t))*u_xx + cos(x*t)*u; u(0, t) = 0; u(1, t) = 0")
    parts = {factor: part.state for factor, part in pie.right.varying}
    assert not pie.time_invariant
    assert (pie.A, parts) == (2 * identity(), {sympy.sin(t): identity(), sympy.cos(x * t): pie.T})


def test_the_start_is_the_initial_data_itself():
    pie = pie_of("u_tt + 3*u_t = u_xx; u(0, t) = 0; u_t(1, t) = -u_x(1, t); u(x, 0) = 1 + x; u_t(x, 0) = x^2")
    assert pie.start() == (2, 1 + x, x**2 + 3 * x + 3)


def test_the_start_reads_an_input_that_is_differentiated():
    pie = System("z_t(t) = -z(t) + w_t(t); z(0) = 1", inputs=["w"]).to_pie()
    assert vectorize(pie.start({"w": lambda t: 3 * np.cos(t)})[0], [])() == -2


def test_a_new_parameter_value_reuses_the_elimination():
    system = System("u_t = nu*u_xx; u(0, t) = 0; u_x(1, t) + 17*u(1, t) = 0", (0, 1), parameters={"nu": 1})
    first = system.to_pie()
    eliminations = assembly._probe_values.cache_info().misses
    second = system.subs({"nu": 3}).to_pie()
    assert assembly._probe_values.cache_info().misses == eliminations
    assert second.T is first.T
    assert second.A == 3 * first.A


def test_a_callable_that_changes_is_read_again():
    level = [1.0]
    text = "u_t = a(x)*u_xx; u(0, t) = 0; u(1, t) = 0"
    system = System(text, (0, 1), parameters={"a": lambda x: level[0] + 0 * x})
    before = system.to_pie().A.R0(0.5)
    level[0] = 2.0
    assert system.to_pie().A.R0(0.5) == pytest.approx(2 * before)


def test_a_pie_pickles():
    pie = pie_of("u_tt = u_xx + u(0.5, t - 1); u(0, t) = 0; u(1, t) = t; u(x, 0) = x; u_t(x, 0) = 0")
    copy = pickle.loads(pickle.dumps(pie))
    assert copy == pie
    assert copy.start() == pie.start()
