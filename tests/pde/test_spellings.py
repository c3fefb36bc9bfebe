"""Equations as they are pasted from papers and other programs, against the same in plain notation."""

import pytest
import sympy

from pde import EquationError, System
from pde.terms import expand_partials

ENDS = "; u(0, t) = 0; u(1, t) = 0"
PARAMETERS = {"nu": 0.5, "alpha": 2, "c": 3, "omega": 5, "k": "1 + x", "L": 1}
BOX = {"x": (0, 1), "y": (0, 1)}


def meaning(text, domain=(0, 1), **keywords):
    """Return all that a system says, with each dx(...) carried out."""
    system = System(text, domain, **{"parameters": PARAMETERS, **keywords})
    residuals = [
        expand_partials(each.residual, by_pieces=True) for each in system.interior + system.pointwise
    ]
    parts = [*residuals, *system.initial.values(), *system.history.values()]
    return system.states, list(system.initial), [sympy.expand(part.doit(integrals=False)) for part in parts]


def pairs(table):
    return [(typed, plain) for plain, spellings in table.items() for typed in spellings]


EQUATIONS = {
    "u_t = nu*u_xx": [
        "∂u/∂t = ν ∂²u/∂x²",
        "∂u/∂t = ν∂^2u/∂x^2",
        "∂u(x,t)/∂t = ν ∂²u(x,t)/∂x²",
        "∂u/∂t(x, t) = ν·∂²u/∂x²(x, t)",
        "∂u/∂t = ν ∂2u/∂x2",
        "∂ u / ∂ t = ν ∂² u / ∂ x²",
        "∂u/∂t = ν ∂²u/∂x∂x",
        "∂u/∂t = ν ∂²u/(∂x ∂x)",
        "(∂u/∂t) = ν(∂²u/∂x²)",
        "∂_t u = ν ∂_x^2 u",
        "∂_t u = ν ∂_{xx} u",
        "∂_tu = ν∂^2_xu",
        "∂ₜu = ν∂ₓ²u",
        "∂tu = ν∂xxu",
        "∂_t u = ν ∂_x ∂_x u",
        "∂/∂t u = ν ∂²/∂x² u",
        "(∂/∂t) u = ν*(∂/∂x)(∂u/∂x)",
        "du/dt = nu*d^2u/dx^2",
        "du/dt = nu d²u/dx²",
        "du/dt = nu d2u/dx2",
        "d u/d t = nu d^2 u/d x^2",
        "d/dt u = d/dx(nu du/dx)",
        "d(u)/dt = d(nu*u_x)/dx",
        "u_t = νu_xx",
        "u_t = νu_{xx}",
        "uₜ = νuₓₓ",
        "u_t = nu u_xx.",
        "u_t = 0.5u_xx",
        "u_t = .5 u_xx",
        "u_t = ½u_xx",
        "u_t = (1/2)u_xx",
        "u_t = 5e-1u_xx",
        "u_t = nu*u''",
        "u̇ = νu″",
        "u_t = (nu*u')'",
        "u_t = (ν u_x)_x",
        "u_t = ν(u_x)_x",
        "u_t = [ν u]_xx",
        "u_t = νΔu",
        "u_t = ν ∆u",
        "u_t = ν∇²u",
        "u_t = ν ∇^2 u",
        "u_t = ∇·(ν∇u)",
        "u_t = div(nu grad(u))",
        "u_t = nu*laplacian(u)",
        "𝑢_𝑡 = 𝜈𝑢_𝑥𝑥",
        "𝜕𝑢/𝜕𝑡 = 𝜈 𝜕²𝑢/𝜕𝑥²",
        r"\frac{\partial u}{\partial t} = \nu u_{xx}",
        r"$\frac{\partial u}{\partial t} = \nu \frac{\partial^2 u}{\partial x^2}$",
        r"$$\dfrac{\partial u}{\partial t}(x,t) = \nu\,\dfrac{\partial^{2} u}{\partial x^{2}}(x,t)$$",
        r"\[ \partial_t u = \nu \partial_x^2 u \]",
        r"\(\partial_{t} u = \nu\partial_{xx}u\)",
        r"\frac{\mathrm{d}u}{\mathrm{d}t} = \frac{1}{2} \frac{\mathrm{d}^2u}{\mathrm{d}x^2}",
        r"u_t = \frac12 u_{x x}",
        r"u_t = \frac{u_{xx}}{2}",
        r"u_{,t} = \nu\cdot u_{,xx}",
        r"\dot{u} = \nu u^{\prime\prime}",
        r"\dot u = \nu u^{(2)}",
        r"u_t = \nu \Delta u",
        r"u_t = \nabla \cdot \left( \nu \nabla u \right)",
        r"u_t = \frac{\partial}{\partial x}\left[\nu\frac{\partial u}{\partial x}\right]",
        r"\begin{equation} u_t = \nu\nabla^2 u \label{eq:heat} \end{equation}",
        r"u_t &= \nu u_{xx}, \tag{1} % the heat equation" + "\n",
        "\frac{\\partial u}{\\partial t} = \nu u_{xx}",
        "D[u[x, t], t] == nu D[u[x, t], {x, 2}]",
        r"D[u[x, t], t] == \[Nu] D[u[x, t], x, x]",
        "Derivative[0, 1][u][x, t] == nu Derivative[2, 0][u][x, t]",
        "D[u[x, t], t] == nu Laplacian[u[x, t], {x}]",
        "pde := diff(u(x,t), t) = nu*diff(u(x,t), x$2)",
        "D[2](u)(x, t) = nu*D[1, 1](u)(x, t)",
        "diff(u, t) == nu*diff(u, x, x)",
        "Eq(Derivative(u(x, t), t), nu*Derivative(u(x, t), (x, 2)))",
        "sp.Eq(u.diff(t), Rational(1, 2)*u.diff(x, 2))",
        "u_t = nu.*u_xx",
        "u_t = ...\n  u_xx./2",
        "u_t = nu*u_xx for 0 < x < 1, t > 0",
        "u_t = nu*u_xx,   0 ≤ x ≤ L,  t ≥ 0",
        "u_t = nu*u_xx    0 < x < 1",
        "u_t = nu*u_xx (0 < x < 1, t > 0)",
        "u_t = nu*u_xx for x in [0, 1] and 0 < t < T",
        "u_t = nu*u_xx, (x, t) ∈ (0, 1) × (0, ∞)",
        "u_t = nu*u_xx in (0, 1) × (0, T]",
        "u_t = nu*u_xx on (0, 1), ∀t > 0",
        "u_t = nu*u_xx\nfor all t > 0",
        r"u_t = \nu u_{xx} \quad \text{for } x \in (0, 1),\ t > 0",
        r"u_t = \nu u_{xx} \qquad 0 < x < 1",
        r"u_t = \nu u_{xx} \text{ in } \Omega",
    ],
    "u_t = dx((1 + x)*u_x)": [
        "u_t = ((1 + x)*u_x)_x",
        "u_t = ((1+x)u_x)_x",
        "u_t = ∂/∂x (k ∂u/∂x)",
        "u_t = (k u')'",
    ],
    "u_t + 6*u*u_x = u_xx": [
        "u_t + 6uu_x = u_xx",
        "u_t + 6u ∂u/∂x = u_xx",
        "u_t + 3(u^2)_x = u_xx",
        "u_t + 3 ∂u²/∂x = u_xx",
    ],
    "u_tt = c^2*u_xx + u_xt": [
        "u_tt = c²u_xx + ∂²u/∂x∂t",
        r"\ddot u = c^2u'' + \dot{u}'",
        "ü = c^2 u_xx + ∂_x∂_t u",
    ],
    "u_t = dx(x*u_x)/x": ["u_t = 1/x ∂/∂x (x ∂u/∂x)", r"u_t = \frac{1}{x}\frac{\partial}{\partial x}(x u_x)"],
}

TERMS = {
    "2*pi*x": ["2 pi x", "2πx", "2π x", r"2\pi x", "2 Pi x", "2*np.pi*x", "2pi*x", "math.pi(2x)"],
    "(1 + x)*(1 - x)": ["(1 + x)(1 - x)", "(1+x) [1-x]", r"\left(1+x\right)\left\{1-x\right\}", "k*(1 - x)"],
    "x*(1 - x)^2": ["x(1 - x)^2", "x (1 - x)²", "x.*(1 - x).^2", "x*pow(1 - x, 2)", "x*np.square(1 - x)"],
    "x^2*(1 - x)": ["x^2(1 - x)", "x²(1 − x)", "x^{2}(1-x)", "x**2 (1 - x)"],
    "c*(1 + x)": ["c (1 + x)", "(1 + x)c", "(1 + x) c"],
    "nu*(u_x + u)": ["nu(u_x + u)", r"\nu\left(u_x + u\right)", "ν[u_x + u]"],
    "exp(-t)*sin(x)": [
        "exp(-t) sin(x)",
        "exp(-t)sin(x)",
        "e^(-t) sin(x)",
        "e^(-t)*sin(x)",
        "e^-t sin x",
        "e**(-t)*sin(x)",
        "e⁻ᵗ sin x",
        r"e^{-t}\sin x",
        r"\mathrm{e}^{-t}\sin{x}",
        r"\exp\left\{-t\right\} \sin(x)",
        r"\sin x \, e^{-t}",
        "Exp[-t] Sin[x]",
        "E^(-t) Sin[x]",
        "np.exp(-t)*np.sin(x)",
        "np.e**-t*math.sin(x)",
    ],
    "exp(-c*t)*sin(omega*t)": [r"e^{-ct}\sin\omega t", "e^(-c t) sin(ωt)", "e^{-ct} sin ωt"],
    "sin(pi*x)": ["Sin[Pi x]", "sin(πx)", r"\sin \pi x", "sin πx", "sin(Pi*x)"],
    "sin(pi*x/2)": [r"\sin\frac{\pi x}{2}", r"\sin\left(\tfrac{\pi}{2}x\right)", "sin(πx/2)"],
    "sinc(pi*x)": ["np.sinc(x)", "sympy.sinc(pi*x)"],
    "sin(x)^2*cos(t)": [
        "sin²(x) cos(t)",
        "sin^2(x)cos(t)",
        r"\sin^2 x \cos t",
        "Sin[x]^2 Cos[t]",
        "sin(x)² cos t",
    ],
    "sqrt(1 + x)": ["√(1 + x)", r"\sqrt{1+x}", "Sqrt[1 + x]", "(1 + x)^½", r"(1+x)^{1/2}", r"(1+x)^\frac12"],
    "x*exp(x) + x*sin(x)": ["xe^x + xsin(x)"],
    "sqrt(2)*sin(x)": ["√2 sin(x)", r"\sqrt2\sin x"],
    "cbrt(1 + x)": [r"\sqrt[3]{1 + x}"],
    "abs(x - 0.5)": [
        "|x - 0.5|",
        r"\left|x - \frac{1}{2}\right|",
        r"\lvert x-0.5\rvert",
        "Abs[x - 1/2]",
        "np.absolute(x - .5)",
    ],
    "2*abs(u)*u": ["2|u|u", "2u|u|", "2 |u| u"],
    "abs(abs(x) - abs(t))": ["||x| - |t||"],
    "where(x < 0.5, 1, 0)": [
        "Piecewise[{{1, x < 0.5}}]",
        "Piecewise((1, x < 0.5), (0, True))",
        "piecewise(x < 0.5, 1, 0)",
        "If[x < 0.5, 1, 0]",
        "np.where(x < 0.5, 1, 0)",
        r"\begin{cases} 1, & x < 0.5, \\ 0, & \text{otherwise} \end{cases}",
    ],
    "where(x < 0.2 or abs(x) > 0.8, 1, 0)": [
        "where(x < 0.2 | |x| > 0.8, 1, 0)",
        "where((x < 0.2) || (|x| > 0.8), 1, 0)",
    ],
    "heaviside(t - 1) + max(x, t)": [
        "UnitStep[t - 1] + Max[x, t]",
        r"step(t - 1) + \max\{x, t\}",
        "np.heaviside(t - 1, 0.5) + np.maximum(x, t)",
    ],
    "besselj(0, x)": ["BesselJ[0, x]", "scipy.special.jv(0, x)"],
    "2j*u": ["2i u", "2i*u", r"2\mathrm{i}u", "2 I u[x, t]"],
    "u_x(0, t)": [
        "∂u/∂x(0, t)",
        "∂u(0, t)/∂x",
        "(∂u/∂x)(0, t)",
        "∂_x u(0, t)",
        "u'(0, t)",
        "du/dx(0, t)",
        "∂u/∂x|_{x=0}",
        r"\frac{\partial u}{\partial x}(0,t)",
        r"\left.\frac{\partial u}{\partial x}\right|_{x=0}",
        r"u_x\big|_{x = 0}",
        "Derivative[1, 0][u][0, t]",
        "(D[u[x, t], x] /. x -> 0)",
        "D[1](u)(0, t)",
        "eval(diff(u(x, t), x), x = 0)",
        "u.diff(x).subs(x, 0)",
        "Subs(Derivative(u(x, t), x), x, 0)",
    ],
    "integral((x - s)*u(s, t), s, 0, x)": [
        "∫_0^x (x - s) u(s, t) ds",
        "∫₀ˣ (x − y)u(y, t)dy",
        r"\int_0^x (x-s) u(s,t)\,ds",
        r"\int_{0}^{x} (x-\xi)\, u(\xi,t) \,\mathrm{d}\xi",
        r"\int\limits^x_0 (x - s) u(s, t) d s",
        "Integrate[(x - s) u[s, t], {s, 0, x}]",
        "int((x - s)*u(s, t), s = 0..x)",
        "int((x - s)*u(s, t), s, 0, x)",
        "Integral((x - s)*u(s, t), (s, 0, x))",
    ],
    "integral(s*(1 - s)*u_x(s, t), s, 0, 1) + 1": [
        r"\int_0^1 s(1-s) \frac{\partial u}{\partial x}(s,t) ds + 1",
        "integral(s(1 - s) ∂_s u(s, t), s, 0, 1) + 1",
    ],
    "integral(u, x, 0, 0.5)": [r"\int_0^{1/2} u\,dx", "∫_0^0.5 u dx"],
}

CONDITIONS = {
    "u(0, t) = 0; u_x(1, t) = 0; u(x, 0) = sin(pi*x)": [
        "u(0, t) = 0 and u_x(1, t) = 0 and u(x, 0) = sin(πx).",
        "u(0, t) = 0, u_x(1, t) = 0 for t > 0, with u(x, 0) = sin(πx) for 0 < x < 1.",
        "subject to u(0,t) = 0, and u_x(L,t) = 0; u(x,0) = sin(pi x)",
        "u = 0 at x = 0; u_x = 0 at x = 1; u = sin(pi x) at t = 0",
        "u = 0, x = 0, t > 0\n∂u/∂x = 0 on x = L\nu = sin(pi x) when t = 0",
        "BCs: u(x = 0, t) = 0, u_x(x=1, t) = 0 (* insulated *)\nInitial data: u(x, t = 0) = sin(πx)",
        "u|_{x=0} = 0, u_x|_{x=1} = 0, u|_{t=0} = sin πx",
        "{u[0, t] == 0 && Derivative[1, 0][u][1, t] == 0, u[x, 0] == Sin[Pi x]}",
        "bc := {u(0, t) = 0, D[1](u)(1, t) = 0, u(x, 0) = sin(Pi*x)}:",
        r"\begin{aligned} u(0,t) &= 0, & u_x(1,t) &= 0, \\ u(x,0) &= \sin(\pi x). \end{aligned}",
        r"u(0,t) &= 0 \\[2mm] u_x(1,t) &= 0 && t > 0 \\ u(x,0) &= \sin\pi x",
        "u(0,t) &= 0 \\ u_x(1,t) &= 0 \\ u(x,0) &= \\sin\\pi x",
        r"\begin{cases} u(0,t) = 0, & t > 0 \\ u_x(1,t) = 0 \\ u(x,0) = \sin(\pi x) \end{cases}",
        r"\left\{\begin{array}{ll} u(0,t)=0 \quad u_x(1,t)=0 \\ u(x,0)=\sin(\pi x) \end{array}\right.",
        r"$u(0,t) = 0$, $u_x(1,t) = 0$ and $u(x,0) = \sin(\pi x)$.",
    ],
    "u(0, t) = 0; u(1, t) = 0": [
        "u = 0 at x = 0, 1",
        "u = 0 at x = 0 and x = 1",
        "u = 0 on the boundary",
        r"u = 0 \text{ on } \partial\Omega",
    ],
}


@pytest.mark.parametrize(("typed", "plain"), pairs(EQUATIONS))
def test_equations(typed, plain):
    assert meaning([typed, ENDS]) == meaning(plain + ENDS)


@pytest.mark.parametrize(("typed", "plain"), pairs(TERMS))
def test_terms(typed, plain):
    assert meaning([f"u_t = u_xx + {typed}", ENDS]) == meaning(f"u_t = u_xx + {plain}" + ENDS)


@pytest.mark.parametrize(("typed", "plain"), pairs(CONDITIONS))
def test_conditions(typed, plain):
    assert meaning(["u_t = u_xx", typed]) == meaning(["u_t = u_xx", plain])


@pytest.mark.parametrize(
    ("typed", "plain", "domain"),
    [
        ("dz/dt = -αz(t - 1)", "z_t(t) = -alpha*z(t - 1)", None),
        ("dz(t)/dt = -d/dt z(t - 1)", "z_t(t) = -z_t(t - 1)", None),
        ("cz'' + z' = 0", "c*z_tt + z_t = 0", None),
        ("ẍ + ω²x = 0; x(0) = 1; ẋ(0) = 0", "x_tt + 25*x = 0; x(0) = 1; x_t(0) = 0", None),
        (r"\dot{z}_1 = z_2, \quad \dot z_2 = -z_1", "z_1_t = z_2; z_2_t = -z_1", None),
        (r"\dot{\hat{z}} = -\hat z", "z_hat_t = -z_hat", None),
        ("z''[t] == -z[t] && z[0] == 1 && z'[0] == 0", "z_tt = -z; z(0) = 1; z_t(0) = 0", None),
        ("diff(z(t), t, t) = -z(t), z(0) = 1, D(z)(0) = 0", "z_tt = -z; z(0) = 1; z_t(0) = 0", None),
        ("e_t = -e + αe^2", "e_t = -e + 2*e^2", None),
        ("delta' = -α delta(t - 1) + e^t", "delta_t = -2*delta(t - 1) + exp(t)", None),
        (
            "θ_t = \theta_{xx}; \theta(0, t) = \rho(t); \rho_t = -\rho",
            "theta_t = theta_xx; theta(0, t) = rho(t); rho_t = -rho",
            (0, 1),
        ),
        ("u_t = \alpha*u_xx + \tan(x)", "u_t = 2*u_xx + tan(x)", (0, 1)),
        ("-(k u')' = 1 on (0, 1), u(0) = (du/dx)(1) = 0", "-dx(k*u_x) = 1; u(0) = 0; u_x(1) = 0", (0, 1)),
        ("d²y/dx² + xy' = 0, y(0) = 1, y'(1) = 0", "y_xx + x*y_x = 0; y(0) = 1; y_x(1) = 0", (0, 1)),
        ("∂²u/∂r² + 1/r ∂u/∂r = r(1 - r)", "u_rr + u_r/r = r*(1 - r)", {"r": (1, 2)}),
        ("u_t = Δu; u = 0 at x = 0", "u_t = u_xx + u_yy; u(0, y, t) = 0", BOX),
        ("Δu = 1 in (0, 1)²; u(0, y) = 0", "u_xx + u_yy = 1; u(0, y) = 0", BOX),
        ("u_t = Δu for x, y in (0, 1)", "u_t = u_xx + u_yy", BOX),
        ("u_tt = -Δ²u", "u_tt = -u_xxxx - 2*u_xxyy - u_yyyy", BOX),
        ("u_t = ∇·(k∇u) + [1, y]·∇u, 0 < x, y < 1", "u_t = dx(k*u_x) + dy(k*u_y) + u_x + y*u_y", BOX),
        (r"u_t = \int_0^1\int_0^1 xy u \,dx\,dy", "u_t = integral(integral(x*y*u, x, 0, 1), y, 0, 1)", BOX),
    ],
)
def test_other_systems(typed, plain, domain):
    parameters = {name: value for name, value in PARAMETERS.items() if domain in ((0, 1), BOX) or name != "k"}
    assert meaning(typed, domain, parameters=parameters) == meaning(plain, domain, parameters=parameters)


@pytest.mark.parametrize(
    "typed", ["delta(x - 0.5)", "δ(0.5 - x)", "2 DiracDelta[2 x - 1]", r"\delta(x - \tfrac12)"]
)
def test_a_delta_is_the_derivative_of_a_step(typed):
    assert System(f"-u_xx = {typed}", (0, 1)) == System("-u_xx = dx(heaviside(x - 0.5))", (0, 1))


def test_the_derivative_of_a_flux_follows_the_chain_rule():
    flux = {"F": sympy.Lambda(sympy.Symbol("v"), sympy.Symbol("v") ** 3)}
    for typed in ("(F(u))_x", "∂F(u)/∂x", "∂_x F(u)"):
        assert meaning(f"u_t = {typed}", parameters=flux) == meaning("u_t = 3*u^2*u_x")


def test_two_ways_to_take_a_name_apart_are_named():
    with pytest.raises(EquationError, match=r"E\*I\*u_xx or EI\*u_xx"):
        System(r"$u_t = EIu_{xx}$", (0, 1), parameters={"E": 1, "I": 2, "EI": 3})


def test_a_range_of_the_past_gives_the_history():
    typed = System("z'(t) = -z(t - 1) for t > 0; z(t) = cos(t) for -1 ≤ t ≤ 0")
    assert typed == System("z'(t) = -z(t - 1)", history={"z": "cos(t)"})


def test_a_range_may_be_the_interval_of_a_state():
    text = "A_t = A_xx for 0 < x < 1; B_t = B_xx for 1 < x < 3"
    assert len(System(text, (0, 3), intervals={"A": (0, 1), "B": (1, 3)}).interior) == 2
    with pytest.raises(EquationError, match="not the domain.*intervals="):
        System(text, (0, 3), intervals={"A": (1, 3), "B": (0, 1)})


def test_parameters_and_outputs_are_read_alike():
    typed = {
        "parameters": {"ω": "2π", "f": "e^(-t) sin(ωx)"},
        "outputs": {"y": "∫_0^1 x(1 - x) u dx", "q": "ω∂u/∂x(0, t)"},
    }
    plain = {"parameters": {"omega": "2*pi", "f": "exp(-t)*sin(omega*x)"}}
    plain["outputs"] = {"y": "integral(x*(1 - x)*u, x, 0, 1)", "q": "omega*u_x(0, t)"}
    assert System("u_t = u_xx + f", (0, 1), **typed) == System("u_t = u_xx + f", (0, 1), **plain)


@pytest.mark.parametrize(
    ("text", "parameters", "meant"),
    [
        ("u_t = e^2*u_xx", {"e": 3}, "u_t = 9*u_xx"),
        ("u_t = du/dt*u_xx", {"du": 6, "dt": 2}, "u_t = 3*u_xx"),
        ("u_t = d/dx(u)", {"d": 2}, "u_t = 2/u_x"),
        ("u_t = ΔT*u_xx + Pi", {"ΔT": 2, "Pi": 3}, "u_t = 2*u_xx + 3"),
        ("u_t = delta(x)*u_xx + at", {"delta": "x^2", "at": 1}, "u_t = x^2*u_xx + 1"),
        ("u_t = k (x)*u_xx + gamma(3)", {"k": 2}, "u_t = 2*u_xx + 2"),
        ("u_t = nu*u_xx +\nu", {"nu": 2}, "u_t = 2*u_xx + u"),
        ("\nu_t = u_xx\nu(0, t) = 0\n", {"nu": 2}, "u_t = u_xx; u(0, t) = 0"),
        ("\tau_t = -u\n\tu_t = au", {}, "au_t = -u; u_t = au"),
        ("ρu_t = -ρ_x; ρ_t = -ρu_x; u = ρu/ρ", {}, "rhou_t = -rho_x; rho_t = -rhou_x; u = rhou/rho"),
        (
            "u_t = on(t)*u_xx\non(t) = u(0, t) - at\nat_t(t) = 0",
            {},
            "u_t = on*u_xx; 1*on(t) = u(0, t) - at; at'(t) = 0",
        ),
        ("cu_t = u_xx; u_t = cu_xx", {"c": 2}, "cu_t = u_xx; u_t = cu_xx"),
        ("u_t = u_xx + x^2/2*u  # costs $5, see \\ref{a}", {}, "u_t = u_xx + x^2*u/2"),
    ],
)
def test_the_users_own_names_come_first(text, parameters, meant):
    assert meaning(text, parameters=parameters) == meaning(meant, parameters={})


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("1/2x", r"1/2x has two meanings; write \(1/2\)\*x or 1/\(2\*x\)"),
        ("1/2 u_x", r"\(1/2\)\*u_x or 1/\(2\*u_x\)"),
        ("t/x(1 - x)", r"\(t/x\)\*\(1 - x\) or t/\(x\*\(1 - x\)\)"),
        ("u(1 - u)", r"two meanings.*u\*\(1 - u\).*u\(x, t\)"),
        ("c(1 - x)", r"two meanings; write c\*\(1 - x\) for the product, or c alone"),
        ("e^2x", r"e\^2\*x or e\^\(2\*x\)"),
        ("sin x/2", r"sin\(x\)/2 or sin\(x/2\)"),
        (r"\cos t \, u", r"cos\(t\)\*u or cos\(t\*u\)"),
        (r"\sin\frac{\pi}{2}x", "two meanings"),
        ("√2x", r"sqrt\(2\)\*x or sqrt\(2\*x\)"),
        ("sin^-1(x)", r"1/sin\(x\) or asin\(x\)"),
        ("∂_x u^2", r"diff\(u\^2, x\) or u_x\^2"),
        ("∂_x k ∂_x u", r"k_x\*u_x or diff\(k\*u_x, x\)"),
        ("∂u/∂x^2", r"∂\^2u/∂x\^2.*\(∂u/∂x\)\^2"),
        ("1½", r"1 \+ 1/2 or 1\*\(1/2\)"),
        (r"2\frac{1}{3}", "two meanings"),
        ("1d-3", "1e-3"),
        ("sin(x)  (2)", "a factor, an argument or a label"),
        ("x(t)", r"x\*\("),
        ("x 2", r"x\*2.*x\^2"),
        ("1 000", "an operator is missing"),
        ("(0,5)*u", "decimals take a point"),
        ("u_zz", r'z is not a variable.*domain=\{"z": \(0, 1\)\}'),
        ("u_z(0, t)", r'domain=\{"z"'),
        ("∂²u/∂z²", r'domain=\{"z"'),
        ("d^2u/dz^2", r'domain=\{"z"'),
        ("∂u/∂n", "normal derivative"),
        ("ux", r"u_t or u_xx"),
        ("cx", r"c\*x"),
        ("i u", "1j"),
        ("2\nx", "no equation"),
        ("D_t^{0.5} u", "caputo"),
        ("H(x - 0.5)", "heaviside"),
        ("cu(0, t)", r"c\*u"),
        ("λu", "the name lambda is not declared"),
        ("βu_x", "the name beta is not declared"),
        ("(∂_t + ∂_x)u", "on each term"),
        ("x if x > 0 else 0", "where"),
        ("(x > 0.5).*u", "where"),
        ("∫ u dx", "both its limits"),
        (r"\sum_n u", "write the terms out"),
        (r"\mymacro u", "mymacro is not known"),
        ("delta(x^2 - 0.25)", r"delta\(x - c\)"),
        ("0 for 0 < x < 2", "not the domain, 0 < x < 1"),
        ("0 for x > 0.5", "where"),
        ("0 for 0 < x < ∞", "finite"),
        ("0 for t > 1", "where"),
        ("0, 0 < z < 1", r'domain=\{"z": \(0, 1\)\}'),
        ("0; u(0, t) = 1 u(1, t) = 0", "two meanings"),
        ("\nu*u_x", "raw string"),
        ("Δ " * 45 + "u", "limit"),
        ("Δx*u", "Δx is not declared"),
        ("u²_x", "two meanings"),
        ("piecewise(" + "x < 1, 1, " * 500 + "0)", "limit"),
        ("u" + "|_{x=0}" * 500, "limit"),
        ("(" * 30 + "u" + ")_x" * 30, "limit"),
        ("u" + ".diff(x)" * 50, "limit"),
        (r"\frac{1}" * 500 + "2", "limit|lacks|missing"),
        (r"\sqrt" * 500 + "2", "limit"),
        ("|" * 500 + "x" + "|" * 500, "limit"),
        ("sin " * 500 + "x", "limit"),
        ("∂_x " * 500 + "u", "limit"),
        ("∫_0^1 " * 500 + "u" + " ds" * 500, "limit"),
    ],
    ids=lambda value: value[:30],
)
def test_unclear_text_gets_advice(term, advice):
    with pytest.raises(EquationError, match=advice):
        System(f"u_t = u_xx + {term}" + ENDS, (0, 1), parameters=PARAMETERS)


@pytest.mark.parametrize(
    ("text", "domain", "advice"),
    [
        ("u_t = u_xx for 0 < x < 2", None, r"domain=\(0, 2\)"),
        ("u_t = u_zz; u(0, t) = 0", None, "domain="),
        ("u_t = u_xx + u_yy; u(0, y, t) = 0", (0, 1), "domain="),
        ("u' = u_xx; u(0, t) = 0", (0, 1), "u_x or u_t"),
        ("u_t = Δu", {"r": (0, 1)}, r"u_rr \+ u_r/r"),
        ("u_t = \nu*u_xx; u(0, t) = 0", (0, 1), "raw string"),
        ("\nu*u_xx = u_t", (0, 1), "raw string"),
        ("u_t = 2\nu*u_xx", (0, 1), "raw string"),
        ("u_t = " + "Δ(" * 30 + "u" + ")" * 30, BOX, "limit"),
    ],
)
def test_unclear_systems_get_advice(text, domain, advice):
    with pytest.raises(EquationError, match=advice):
        System(text, domain, parameters={r"\nu": 2})
