"""Proofs on a box and for delayed fields, on both sides of thresholds from closed forms or from spectra."""

import json
import math
import pickle
from pathlib import Path

import attrs
import numpy as np
import pytest
import scipy.optimize
import sympy
from sympy import Rational, pi

import galerkin
import pde
from opvar.checker.box.coefficients import series_of, to_polynomial
from opvar.checker.box.positivity import LowerBound, check_box_form
from opvar.checker.box.window import exactly
from opvar.checker.rationals import Rationals
from opvar.errors import ExplainedError
from opvar.support.budget import Budget
from pde.proofs.box.functional import BoxFunctional, form_for
from pde.proofs.claims import Claim, Kind, NoProof
from pde.proofs.files import saved_from_data
from pde.proofs.verification import verified

SQUARE = {"x": (0, 1), "y": (0, 1)}
CUBE = {**SQUARE, "z": (0, 1)}
HEAT = "u_t = u_xx + u_yy"
EDGES = "; u(0,y,t) = 0; u(1,y,t) = 0; u(x,0,t) = 0; u(x,1,t) = 0"
FACES = "".join(f"; u({place},t) = 0" for place in ("0,y,z", "1,y,z", "x,0,z", "x,1,z", "x,y,0", "x,y,1"))
SIDES = "; u_y(x,0,t) = 0; u_y(x,1,t) = 0"
MEAN = "integral(integral(u(x,y,t), x, 0, 1), y, 0, 1)"
LOWEST = 2 * math.pi**2
ROBIN = scipy.optimize.brentq(lambda k: k * math.tanh(k) - 1, 1, 2) ** 2
SAMPLE = Path(__file__).parent / "samples" / "box-proof-v1.json"

# Each is stable just while lam is below a number between the two that follow it.
THRESHOLDS = {
    "square": (f"{HEAT} + lam*u{EDGES}", SQUARE, 19.73, 19.75),
    "cube": (f"{HEAT} + u_zz + lam*u{FACES}", CUBE, 29.6, 29.62),
    "delay": ("u_t = u_xx + 1.9*u - u(x, t - lam); u(0,t) = 0; u(pi,t) = 0", (0, "pi"), 1.03, 1.04),
    "Robin": (
        f"{HEAT} + lam*u; u_x(0,y,t) = 0; u_x(1,y,t) = u(1,y,t){SIDES}",
        SQUARE,
        -ROBIN - 1e-4,
        -ROBIN + 1e-4,
    ),
    "periodic": (
        f"{HEAT} + 3*u_x + lam*u; u(0,y,t) = u(1,y,t); u_x(0,y,t) = u_x(1,y,t); u(x,0,t) = 0; u(x,1,t) = 0",
        SQUARE,
        9.869,
        9.87,
    ),
    "cross-diffusion": (
        f"{HEAT} + 5*v_xx + 5*v_yy + lam*u; v_t = v_xx + v_yy{EDGES}{EDGES.replace('u', 'v')}",
        SQUARE,
        19.7,
        19.75,
    ),
    # The clamped square plate's first eigenvalue is about 1294.93.
    "plate": (
        f"u_t = -u_xxxx - 2*u_xxyy - u_yyyy + lam*u{EDGES}; u_x(0,y,t) = 0; u_x(1,y,t) = 0{SIDES}",
        SQUARE,
        1290,
        1300,
    ),
    "complex": (f"u_t = (1 + 1j)*(u_xx + u_yy) + (lam + 3j)*u{EDGES}", SQUARE, 19.7, 19.75),
    "wave": (f"u_tt + u_t = u_xx + u_yy + lam*u{EDGES}", SQUARE, 19.7, 19.75),
    "long box": (
        f"{HEAT} + lam*u; u(0,y,t) = 0; u(pi,y,t) = 0; u(x,0,t) = 0; u(x,10,t) = 0",
        {"x": (0, "pi"), "y": (0, 10)},
        1.098,
        1.099,
    ),
}


@pytest.mark.parametrize("name", THRESHOLDS)
def test_both_sides_of_a_threshold(name):
    text, domain, below, above = THRESHOLDS[name]
    stable, unstable = (
        pde.stability(pde.System(text, domain, parameters={"lam": v})) for v in (below, above)
    )
    assert stable.rigor == ("enclosed" if "pi" in text else "exact"), stable
    assert not unstable and unstable.rigor is None


@pytest.mark.parametrize(
    "text",
    [
        f"{HEAT} + 6*u_x + 8*x*u_y + 40*x*y*u + lam*u",
        f"{HEAT} - z(t) + lam*u; z_t(t) = (lam - 50)*z(t) + 100*{MEAN}",
    ],
    ids=["drift", "ODE"],
)
def test_within_a_thousandth_of_the_spectrum(text):
    system = pde.System(text + EDGES, SQUARE, parameters={"lam": 0})
    edge = -galerkin.eigenvalues(system, k=1).real.max()
    assert pde.stability(system.subs({"lam": round(0.999 * edge, 4)}))
    assert not pde.stability(system.subs({"lam": round(1.001 * edge, 4)}))


@pytest.mark.parametrize("relative", ["-1e-14", "1e-14"])
def test_the_check_alone_decides_to_fourteen_digits(relative):
    lam = Rational(str(sympy.N(2 * pi**2 * (1 + Rational(relative)), 30)))
    claim = Claim(Kind.EXPONENTIAL)
    form = form_for(pde.System(f"{HEAT} + {lam}*u{EDGES}", SQUARE), claim)
    functional = BoxFunctional(form, {("u", "u"): sympy.S.One}, {}, dict.fromkeys(form.axes, 12))
    assert check_box_form(functional.dissipation(claim), Budget()).holds == relative.startswith("-")


def test_the_matrix_is_below_the_rate_of_any_functional():
    """dV/dt comes from the equation as typed, and the unknowns from integrals of a state of high degree."""
    equation = "(1 + x*y)*u_xx + u_yy + x*u_y + 3*y*u"
    faces = "u(0,y,t) = 0; u_x(1,y,t) = u(1,y,t); u(x,0,t) = 0; u(x,1,t) = 0"
    claim = Claim(Kind.EXPONENTIAL)
    form = form_for(pde.System(f"u_t = {equation}; {faces}", SQUARE), claim)
    x, y = form.axes
    counts, rng = dict.fromkeys(form.axes, 7), np.random.default_rng(0)
    (basis,) = form.bases(counts).values()
    X = rng.integers(-3, 4, (30, 30))
    functional = BoxFunctional(form, {("u", "u"): 2 + y}, {}, counts, Rationals((X + X.T).astype(object)))
    bound = LowerBound(functional.dissipation(claim), exactly)
    matrix = bound.matrix().floats()
    points, weights = np.polynomial.legendre.leggauss(24)
    grid, weights = (points + 1) / 2, weights / 2

    def at(formula, left=grid):
        return sympy.lambdify((x, y), formula)(left[:, None], grid) * weights * np.ones((len(left), 1))

    tests = [rows.floats() @ np.polynomial.legendre.legvander(points, 6).T for rows in basis]
    gaps = []
    for degree in (0, 4, 9):
        p, q = (sympy.chebyshevt(degree, 2 * v - 1) + 2 for v in (x, y))
        u = x * (1 + (1 - x) ** 2 * p) * y * (1 - y) * q
        rate = (1 + x * y) * u.diff(x, 2) + u.diff(y, 2) + x * u.diff(y) + 3 * y * u
        moments, rates = ((tests[0] * weights @ at(f) @ tests[1].T).ravel() for f in (u, rate))
        true = -2 * (weights @ at((2 + y) * u * rate)).sum() - 2 * moments @ (X + X.T) @ rates
        nx, ny = bound.sizes.values()
        tables = [
            (np.polynomial.legendre.legvander(points, n - 1) * (2 * np.arange(n) + 1)).T for n in (nx, ny)
        ]
        inside, face = tables[0] * weights @ at(u) @ tables[1].T, at(u, np.ones(1)) @ tables[1].T
        field = form.states["u"].field
        rows = np.vstack([bound.rows(f).floats() for f in (field, field.with_step(x, end=1))])
        z = np.linalg.solve(rows, np.concatenate([inside.ravel(), face.ravel()]))
        gaps.append((true - z @ matrix @ z) / abs(true))
    assert min(gaps) >= 0 and gaps[0] < 1e-2


@pytest.mark.parametrize(
    "formula", ["exp(x*y)*cos(2*x)", "pi/(1 + x + y)", "Abs(x - y)", "Heaviside(x - 1/3)*y"]
)
def test_radii_bound_what_a_series_leaves_out(formula):
    axes = x, y = sympy.symbols("x y", real=True)
    formula = sympy.sympify(formula, {"x": x, "y": y})
    series, radius = series_of(formula, axes, (4, 4))
    grid = np.linspace(0, 1, 41)
    distance = np.abs(sympy.lambdify(axes, formula - to_polynomial(series, axes))(grid[:, None], grid)).max()
    assert distance <= float(radius) <= 4 * distance


def test_rates_of_waves_and_of_a_distributed_delay():
    wave = pde.System(f"u_tt + 2*u_t = u_xx + u_yy{EDGES}", SQUARE)
    assert 0.99 < pde.stability(wave, decay_rate=True).decay_rate <= 1
    assert not pde.stability(wave, decay_rate=1.001)
    undamped = pde.System(f"u_tt = u_xx + u_yy{EDGES}", SQUARE)
    assert pde.stability(undamped, notion="neutral").norm == "the L2 norm of (u, u_x, u_y, u_t)"
    assert not pde.stability(undamped)
    # The slowest mode has λ = -∫ exp(-λ s) ds, whose rightmost roots have the real part -1.256.
    memory = pde.System("u_t = u_xx + u - integral(u(x, t - s), s, 0, 1); u(0,t) = 0; u(pi,t) = 0", (0, "pi"))
    root = scipy.optimize.newton(lambda z: z**2 + 1 - np.exp(-z), -1 + 1j)
    assert pde.stability(memory, decay_rate=round(-0.5 * root.real, 3))


def test_gains_against_sums_over_the_modes():
    plant = pde.System(f"{HEAT} + 15*u + w(x,y,t){EDGES}", SQUARE, inputs=["w"], outputs={"m": MEAN})
    m, n = np.ogrid[1:400:2, 1:400:2]
    weights, rates = 8 / (math.pi**2 * m * n), math.pi**2 * (m**2 + n**2) - 15
    gain, energy = np.linalg.norm(weights / rates), np.linalg.norm(weights / np.sqrt(2 * rates))
    assert gain <= pde.hinf_gain(plant, rtol=5e-3).value <= 1.01 * gain
    assert energy <= pde.h2_norm(plant, rtol=0.2).value <= 1.2 * energy
    flux = f"{HEAT} - u; u_x(0,y,t) = 0; u_x(1,y,t) = w(t){SIDES}"
    assert (
        1
        <= pde.hinf_gain(pde.System(flux, SQUARE, inputs=["w"], outputs={"m": MEAN}), rtol=0.01).value
        <= 1.02
    )
    assert not pde.hinf_gain(
        pde.System(f"{HEAT} + 20*u + w(t){EDGES}", SQUARE, inputs=["w"], outputs={"m": MEAN})
    )


def test_formulas_are_enclosed_and_callables_sampled():
    text = f"{HEAT} + k*exp(x*y)*u{EDGES}"
    assert pde.stability(pde.System(text, SQUARE, parameters={"k": 14})).rigor == "enclosed"
    assert not pde.stability(pde.System(text, SQUARE, parameters={"k": 16}))
    text = f"{HEAT} + k(x, y)*u{EDGES}"
    assert (
        pde.stability(pde.System(text, SQUARE, parameters={"k": lambda x, y: 19 * np.cos(x * y)})).rigor
        == "sampled"
    )


@pytest.fixture(scope="module")
def proof():
    return pde.stability(pde.System(f"{HEAT} + 4*u_x + 23*u{EDGES}", SQUARE))


def test_a_certificate_is_saved_checked_and_shown(proof, tmp_path):
    proof.save(tmp_path / "proof.json")
    assert repr(pde.verify(tmp_path / "proof.json")) == repr(pickle.loads(pickle.dumps(proof))) == repr(proof)
    assert pde.verify(SAMPLE).rigor == "exact"
    assert r"m^\top X m" in proof.latex()


def test_the_lyapunov_operator_decreases_on_the_slowest_mode(proof):
    x, y = sympy.symbols("x y")
    u = x * (1 - x) * (2 - x) * y * (1 - y)
    image = sympy.expand(proof.lyapunov(u))
    rate = u.diff(x, 2) + u.diff(y, 2) + 4 * u.diff(x) + 23 * u
    value, change = (sympy.Poly(image * f, x, y).integrate(x, y).eval((1, 1)) for f in (u, rate))
    assert value > 0 > change


def test_a_witness_shows_nothing_else(proof):
    evidence, claim = proof.certificate.evidence, proof.certificate.claim
    unstable = pde.System(f"{HEAT} + 4*u_x + 23.75*u{EDGES}", SQUARE)
    parts = evidence.parts
    lies = [attrs.evolve(parts, matrix=None), attrs.evolve(parts, margin=0), attrs.evolve(parts, weights={})]
    for lie in (
        attrs.evolve(evidence, system=unstable),
        *(attrs.evolve(evidence, parts=each) for each in lies),
    ):
        with pytest.raises(NoProof):
            lie.check(claim, Budget())


@pytest.mark.parametrize("key", ["polynomials", "weights", "shifts", "margin", "impulses", "matrix"])
def test_a_damaged_witness_is_refused(proof, key):
    for value in (None, "x", 1e400, [[]], [10**9, 10**9], {"rows": []}, [["u", "u", [[99, 0, "1"]]]]):
        data = json.loads(json.dumps(proof.to_data()))
        data["witness"][key] = value
        with pytest.raises(ExplainedError):
            verified(saved_from_data(data))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{HEAT} + sin(t)*u{EDGES}", "time"),
        (f"{HEAT} - u(0.5, y, t){EDGES}", "point inside"),
        (f"{HEAT} + q; q_xx + q_yy = u{EDGES}{EDGES.replace('u', 'q')}", "no time derivative"),
    ],
)
def test_what_is_outside_the_class_is_named(text, message):
    with pytest.raises(pde.UnsupportedError, match=message):
        pde.stability(pde.System(text, SQUARE))


@pytest.mark.parametrize("other", ["v", "mu"])
def test_a_condition_is_solved_for_its_own_state_whatever_the_names(other):
    text = """u_t = u_xx + u_yy; v_t = v_xx + v_yy; u(0, y, t) = 0; v(0, y, t) = 0; v_x(1, y, t) = 0
        2*u(1, y, t) = v(1, y, t); u(x, 0, t) = 0; u(x, 1, t) = 0; v(x, 0, t) = 0; v(x, 1, t) = 0"""
    system = pde.System(text.replace("v", other), domain={"x": (0, 1), "y": (0, 1)})
    solved = form_for(system, Claim(Kind.EXPONENTIAL)).conditions.values
    assert "u at the upper end of x" in map(str, solved)
