import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import j0, jn_zeros, lambertw

import pde
from galerkin import AccuracyWarning, GalerkinError, eigenpairs, eigenvalues
from galerkin.analysis import search

N = np.arange(1, 13)
WAVES = N * np.pi
ZERO_ENDS = ["u(0, t) = 0", "u(1, t) = 0"]
INSULATED = ["u_x(0, t) = 0", "u_x(1, t) = 0"]
PERIODIC = ["u(0, t) = u(1, t)", "u_x(0, t) = u_x(1, t)"]


def system(*equations, domain=(0, 1), **options):
    return pde.System(list(equations), domain=domain, **options)


def pairs(values):
    return np.ravel([values, np.conj(values)], order="F")


def beam_roots(sign):
    """Solve cos(b) cosh(b) = sign."""
    middles = (N + sign / 2) * np.pi
    return np.array(
        [brentq(lambda b: np.cos(b) - sign / np.cosh(b), m - 1, m + 1, xtol=1e-15) for m in middles]
    )


def cantilever(length):
    return ["u(0, t) = 0", "u_x(0, t) = 0", f"u_xx({length}, t) = 0", f"u_xxx({length}, t) = 0"]


CLOSED_FORMS = {
    "heat": (["u_t = u_xx", *ZERO_ENDS], -(WAVES**2)),
    "insulated": (["u_t = u_xx", *INSULATED], -((WAVES - np.pi) ** 2)),
    "periodic, double": (["u_t = u_xx", *PERIODIC], -((2 * np.pi * (N // 2)) ** 2)),
    "wave": (["u_tt = u_xx", *ZERO_ENDS], pairs(1j * WAVES)),
    "damper": (
        ["u_tt = u_xx", "u(0, t) = 0", "u_x(1, t) = -0.5*u_t(1, t)"],
        pairs(-np.log(3) / 2 + 1j * (WAVES - np.pi / 2)),
    ),
    "critical damping": (
        ["u_tt + 2*pi*u_t = u_xx", *ZERO_ENDS],
        pairs(np.pi * (-1 + 1j * np.sqrt(N**2 - 1))),
    ),
    "cantilever": (["u_tt = -u_xxxx", *cantilever(1)], pairs(1j * beam_roots(-1) ** 2)),
    "free beam": (
        ["u_tt = -u_xxxx", "u_xx(0, t) = 0", "u_xxx(0, t) = 0", "u_xx(1, t) = 0", "u_xxx(1, t) = 0"],
        np.r_[0, 0, 0, 0, pairs(1j * beam_roots(1) ** 2)],
    ),
    "cylinder": (["u_t = u_xx + u_x/x", "u_x(0, t) = 0", "u(1, t) = 0"], -(jn_zeros(0, 12) ** 2)),
    "ring": (["u_t = -u_x", "u(0, t) = u(1, t)"], np.r_[0, pairs(2j * WAVES)]),
    "rightmost at a high mode": (
        ["u_t = -u_xxxx - 20000*u_xx", "u_xx(0, t) = 0", "u_xx(1, t) = 0", *ZERO_ENDS],
        sorted((2e4 * w**2 - w**4 for w in np.pi * np.arange(1, 99)), reverse=True),
    ),
    "crowded": (["u_t = u_xx + 1e6*u", *ZERO_ENDS], 1e6 - WAVES**2),
    "stiff partner": (
        ["u_t = u_xx", "v_t = 1e10*v_xx + u", "v(0, t) = 0", "v(1, t) = 0", *ZERO_ENDS],
        -(WAVES**2),
    ),
    "algebraic": (
        ["u_t = u_xx + v", "v_xx = -u", "v(0, t) = 0", "v(1, t) = 0", *ZERO_ENDS],
        1 / WAVES**2 - WAVES**2,
    ),
    "operator on the rate": (["u_t - u_xxt = u_xx", *ZERO_ENDS], -(WAVES**2) / (1 + WAVES**2)),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name):
    equations, expected = CLOSED_FORMS[name]
    found = eigenvalues(system(*equations), k=8)
    assert found.dtype == np.asarray(expected).dtype
    np.testing.assert_allclose(found, expected[:8], rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize(("mass", "stiffness", "length"), [(0.785, 2e11 * 1e-9, 2), (2.33e-9, 2e-14, 1e-5)])
def test_physical_units_cost_no_accuracy(mass, stiffness, length):
    beam = system(f"{mass}*u_tt = -{stiffness}*u_xxxx", *cantilever(length), domain=(0, length))
    expected = pairs(1j * (beam_roots(-1) / length) ** 2 * np.sqrt(stiffness / mass))
    np.testing.assert_allclose(eigenvalues(beam, 12), expected[:12], rtol=1e-12)


@pytest.mark.parametrize("delay", [1, 100])
def test_delay_roots_are_lamberts(delay):
    expected = pairs(lambertw(-delay, np.arange(3)) / delay)
    np.testing.assert_allclose(
        eigenvalues(pde.System(f"z_t(t) = -z(t - {delay})").to_pie()), expected, rtol=1e-12
    )


def test_orr_sommerfeld():
    flow = system(
        "u_xxt - u_t = (u_xxxx - 2*u_xx + u)/10000 - 1j*(1 - x^2)*(u_xx - u) - 2j*u",
        *(f"{u}({end}, t) = 0" for u in ("u", "u_x") for end in (-1, 1)),
        domain=(-1, 1),
    )
    first, second, third = eigenvalues(flow, 3)
    assert abs(first - (0.00373967 - 0.23752649j)) < 5e-9
    assert 1e-5 < abs(second - third) < 1e-4
    assert second.real < 0


def test_the_search_passes_over_degrees_that_miss_a_thin_layer(monkeypatch):
    degrees, spectrum = [], search.all_eigenvalues
    monkeypatch.setattr(search, "all_eigenvalues", lambda a, b: degrees.append(a.degree) or spectrum(a, b))
    assert eigenvalues(system("u_t = u_xx", *ZERO_ENDS), 1) == pytest.approx([-(np.pi**2)], rel=1e-12)
    plain = degrees[0]
    degrees.clear()
    well = system("u_t = u_xx/10^5 - (x - 1/2)^2*u", *ZERO_ENDS)
    assert eigenvalues(well, 2) == pytest.approx(-np.sqrt(1e-5) * np.array([1, 3]), rel=1e-9)
    assert degrees[0] > plain


@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        (["u_t = -u_x", "u(0, t) = 0"], []),
        (["u_tt = u_xx", "u(0, t) = 0", "u_x(1, t) = -u_t(1, t)"], []),
        (["u_t = -u_x", "u(0, t) = z(t)", "z_t(t) = -2*z(t)"], [-2]),
        (["a_t(t) = b(t)", "b_t(t) = -a(t) - 2*b(t)"], [-1, -1]),
    ],
)
def test_fewer_than_asked_for(equations, expected):
    assert eigenvalues(system(*equations)) == pytest.approx(expected, abs=1e-12)


def test_strong_advection():
    values, modes = eigenpairs(system("u_t = 0.005*u_xx - u_x + x", *ZERO_ENDS), 3)
    np.testing.assert_allclose(values, -50 - 0.005 * WAVES[:3] ** 2, rtol=1e-12)
    points = np.array([0.9, 0.97, 0.99])
    shape = np.exp(100 * (points - 1)) * np.sin(2 * np.pi * points)
    np.testing.assert_allclose(modes[1]["u"](points) / modes[1]["u"](0.99), shape / shape[-1], atol=1e-10)


@pytest.mark.parametrize("drift", ["dx(x*u)", "-x*u_x"])
def test_a_drift_that_varies(drift):
    ornstein_uhlenbeck = system(f"u_t = u_xx + {drift}", "u(-12, t) = 0", "u(12, t) = 0", domain=(-12, 12))
    values, (_, second, _) = eigenpairs(ornstein_uhlenbeck, 3)
    assert values == pytest.approx([0, -1, -2], abs=1e-10)
    assert second["u"](2) / second["u"](1) == pytest.approx(2 * np.exp(-1.5) if "dx" in drift else 2)


def test_eigenvalues_lost_to_rounding_are_withheld():
    with pytest.warns(AccuracyWarning, match="Only 0 of 1.*sensitive to rounding"):
        assert len(eigenvalues(system("u_t = u_xx - 70*u_x", *ZERO_ENDS).to_pie(), 1)) == 0


def test_a_continuous_spectrum_is_not_listed():
    with pytest.warns(AccuracyWarning, match="continuous"):
        found = eigenvalues(system("u_t = -x*u + integral(u(s, t), s, 0, 1)"), 2)
    assert found == pytest.approx([1 / (np.e - 1)], rel=1e-12)


def test_a_spectrum_without_a_rightmost_point_warns():
    with pytest.warns(AccuracyWarning, match="keep rising"):
        (root,) = eigenvalues(pde.System("z_t(t) + 0.5*z_t(t - 1) = -3*z(t) - 0.5*z(t - 1)"), 1)
    assert abs(root + 3 + 0.5 * (root + 1) * np.exp(-root)) < 1e-8 * abs(root)


def test_eigenfunctions_of_the_cylinder():
    _, modes = eigenpairs(system(*CLOSED_FORMS["cylinder"][0]), 3)
    points = np.linspace(0, 1, 7)
    for mode, zero in zip(modes, jn_zeros(0, 3), strict=True):
        assert mode["u"](points).dtype == float
        np.testing.assert_allclose(mode["u"](points) / mode["u"](0), j0(zero * points), atol=1e-11)
        assert quad(lambda x, u=mode["u"]: u(x) ** 2, 0, 1)[0] == pytest.approx(1)


def test_a_double_eigenvalue_has_two_orthogonal_real_functions():
    _, (_, first, second) = eigenpairs(system("u_t = u_xx", *PERIODIC), 3)
    points = np.linspace(0, 1, 7)
    np.testing.assert_allclose(first["u"](points) ** 2 + second["u"](points) ** 2, 2, atol=1e-10)


def test_eigenfunctions_hold_ode_states_and_pieces():
    probe = system("u_t = u_xx", "z_t(t) = -20*z(t) + u(0.3, t)", *ZERO_ENDS)
    values, (heat, ode) = eigenpairs(probe, 2)
    assert values == pytest.approx([-(np.pi**2), -20])
    assert heat["z"] == pytest.approx(heat["u"](0.3) / (20 - np.pi**2))
    assert heat["u"](0.9) == pytest.approx(heat["u"](0.5) * np.sin(0.9 * np.pi))
    assert (ode["z"], ode["u"](0.5)) == pytest.approx((1, 0))


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (lambda: system("u_xx = 1", "u(0) = 0", "u(1) = 0"), "has no t"),
        (lambda: system("u_t = (2 + sin(t))*u_xx", *ZERO_ENDS), r"sin\(t\)"),
        (lambda: np.eye(2), "takes a pde.System"),
    ],
)
def test_systems_without_modes_are_refused(problem, message):
    with pytest.raises(GalerkinError, match=message):
        eigenvalues(problem())


def test_a_sweep_converts_once_and_forgets_its_past(monkeypatch):
    text = "u_t = nu*u_xx - c*u_x + w(t)", "u(0, t) = 0", "u_x(1, t) = (c/(2*nu) - k)*u(1, t)"
    options = {"parameters": {"nu": 1, "c": 1, "k": 1}, "inputs": ["w"], "outputs": {"y": "u(1, t)"}}
    rod, other = system(*text, **options), system(*text, **options)

    def exact(nu, c, k):
        return -(c**2) / (4 * nu) - nu * brentq(lambda w: w / np.tan(w) + k, 0.1, 3.1, xtol=1e-15) ** 2

    first = eigenvalues(other.subs({"nu": 0.7, "c": 2, "k": 3}), 1)
    # The drift of this point is strong, and it is converted on its own.
    assert eigenvalues(rod.subs({"nu": 0.01, "c": 1, "k": 2}), 1) == pytest.approx([exact(0.01, 1, 2)])
    with pytest.raises(pde.IllPosedError):
        eigenvalues(rod.subs({"nu": -1, "c": 1, "k": 2}))
    monkeypatch.setattr("pde.conversion.pipeline.assemble", None)
    for nu, c, k in [(3, -1, 0.5), (0.7, 2, 3)]:
        found = eigenvalues(rod.subs({"nu": nu, "c": c, "k": k}), 1)
        assert found == pytest.approx([exact(nu, c, k)], rel=1e-12)
    assert found == first


def test_a_sweep_finds_the_thin_mode_at_an_end():
    rod = system("u_t = u_xx", "u(0, t) = 0", "u_x(1, t) = k*u(1, t)", parameters={"k": 1})
    assert eigenvalues(rod.subs({"k": 2000}), 1) == pytest.approx([4e6])


def test_eigenfunctions_of_vectors_and_their_plot():
    matrices = {"C": [[0, 1], [1, 0]], "A": [[-50, 0], [1, -60]]}
    text = "u_t = u_xx + C@u", "z_t(t) = A@z(t) + u(0.5, t)", *ZERO_ENDS
    (value,), (mode,) = eigenpairs(system(*text, parameters=matrices), 1)
    assert value == pytest.approx(1 - np.pi**2)
    assert mode["u"](0.25) == pytest.approx(np.full(2, mode["u[0]"](0.5) / np.sqrt(2)))
    assert (value * np.eye(2) - matrices["A"]) @ mode["z"] == pytest.approx(mode["u"](0.5))
    curve = mode.plot().axes[0].lines[0]
    assert curve.get_ydata() == pytest.approx(mode["u[0]"](curve.get_xdata()))
