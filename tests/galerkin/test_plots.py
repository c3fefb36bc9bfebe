import attrs
import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

import galerkin
import pde
from galerkin import GalerkinError, Solution
from galerkin.chebyshev_field import ChebyshevField
from galerkin.fields import Field
from galerkin.vectors import VectorField
from opvar import Opvar

# u = x t on [0, 2] x [0, 2], and z = 1j t.
PRODUCT = ChebyshevField.from_slabs([0, 2], (0, 2), np.ones((1, 2, 2)), rough_times=[(0, 1)])
SPIRAL = ChebyshevField.of_time([0, 2], np.array([[1j, 1j]]))


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Decay(Field):
    def _evaluate(self, x, y, z, t):
        return (x + 2 * y) * z / (1 + t)


DECAY = Decay(variables="xyzt", ranges=[(0, 1), (0, 1), (0, 4), (0, np.inf)])


def solution(**fields):
    return Solution(fields=fields, method="pie", degree=1, error_estimate=0)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_snapshots_map_and_complex_history():
    snapshots, space_time, real, imaginary = solution(u=PRODUCT, z=SPIRAL).plot(times=[0.5, 2]).axes[:4]
    x, u = snapshots.lines[0].get_data()
    np.testing.assert_allclose(u, 0.5 * x, atol=1e-15)
    assert space_time.collections[0].get_array().max() == 4
    assert (real.get_ylabel(), imaginary.get_ylabel()) == ("Re z(t)", "Im z(t)")
    np.testing.assert_allclose(*imaginary.lines[0].get_data(), atol=1e-15)


def test_a_point_history_on_the_users_axes():
    figure, ax = plt.subplots()
    assert solution(u=PRODUCT, z=SPIRAL).plot("u", at={"x": 1}, part="abs", ax=ax) is figure
    assert ax.get_ylabel() == "|u(1, t)|"
    np.testing.assert_allclose(*ax.lines[0].get_data(), atol=1e-15)


def test_a_steady_plot_shows_a_thin_layer():
    layer = ChebyshevField.of_space([0, 1e-6, 1], [[0.5, 0, -0.5], [0, 0, 0]])
    curve, number = solution(u=layer, m=ChebyshevField.constant(2.5)).plot().axes
    assert curve.lines[0].get_ydata().max() == pytest.approx(1)
    assert number.texts[0].get_text() == "m = 2.5"


def test_a_field_plots_itself():
    np.testing.assert_allclose(*PRODUCT.plot(at={"t": 1}).axes[0].lines[0].get_data(), atol=1e-15)


def test_a_vector_has_a_curve_or_a_panel_for_each_component():
    ramp = ChebyshevField.of_time([0, 2], np.array([[1.0, 1.0]]))
    (axis,) = VectorField.of("z", [ramp, ChebyshevField.of_time([0, 2], np.array([[3.0]]))]).plot().axes
    assert [text.get_text() for text in axis.get_legend().texts] == ["z[0]", "z[1]"]
    assert [line.get_ydata()[-1] for line in axis.lines] == [2, 3]
    axes = VectorField.of("u", [PRODUCT, PRODUCT]).plot(kind="snapshots").axes
    assert [axis.get_ylabel() for axis in axes] == ["u[0](x, t)", "u[1](x, t)"]


def test_states_on_adjoining_intervals_share_a_panel():
    left, right = ChebyshevField.of_space([0, 1], [1.0]), ChebyshevField.of_space([1, 3], [5.0])
    (axis,) = solution(B=right, A=left).plot().axes
    x, u = axis.lines[0].get_data()
    assert (axis.get_ylabel(), x[0], x[-1]) == ("A | B(x)", 0, 3)
    np.testing.assert_array_equal(u, np.where(x > 1, 5, 1))


def test_several_space_variables_for_all_time():
    axes = solution(u=DECAY).plot().axes[:4]
    assert axes[0].collections[0].get_array().max() == 6
    assert 99 <= float(axes[3].get_title().removeprefix("t = ")) < 120


def test_an_animation_moves_and_saves(tmp_path):
    solution(u=PRODUCT).animate(frames=[0, 1, 1.5]).save(tmp_path / "u.gif", writer="pillow", dpi=30)
    assert Image.open(tmp_path / "u.gif").n_frames == 3
    x, u = plt.gcf().axes[0].lines[0].get_data()
    np.testing.assert_allclose(u, 1.5 * x, atol=1e-15)


def test_an_animation_of_a_surface_and_a_marker(tmp_path):
    movie = solution(u=DECAY, z=SPIRAL).animate(frames=[0, 2], part="abs")
    movie.save(tmp_path / "u.gif", writer="pillow", dpi=20)
    surface, history = plt.gcf().axes[:2]
    assert surface.collections[0].get_array().max() == 2
    assert history.lines[1].get_xydata().tolist() == [[2, 2]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda sol: sol.plot(kind="surface"), "kind must be"),
        (lambda sol: sol.plot(part="phase"), "part must be"),
        (lambda sol: sol.plot(at={"y": 0}), "variable of the fields"),
        (lambda sol: sol.plot(times=[3]), "outside the range"),
        (lambda sol: sol.plot(kind="map", ax=plt.subplots(2)[1]), "1 panel"),
        (lambda sol: sol.animate(frames=0), "frames must be"),
        (lambda sol: sol.animate(at={"t": 1}), "nothing to animate"),
    ],
)
def test_bad_options_are_refused(call, message):
    with pytest.raises(GalerkinError, match=message):
        call(solution(u=PRODUCT))


def test_sparsity():
    shown = galerkin.plot_sparsity(Opvar(R1=1), degree=6).axes[0].images[0].get_array()
    np.testing.assert_array_equal(shown.filled(0), abs(galerkin.discretize(Opvar(R1=1), 6).toarray()))
    tiles = galerkin.plot_sparsity(galerkin.discretize(Opvar(R0=1), 3999)).axes[0].images[0].get_array()
    np.testing.assert_array_equal(tiles.filled(0), np.eye(400))


def test_convergence():
    (line,) = galerkin.plot_convergence(lambda n: [2 + 2.0**-n, 1], [8, 2, 4], exact=[2, 1]).axes[0].lines
    assert line.get_xydata().tolist() == [[2, 2**-3], [4, 2**-5], [8, 2**-9]]
    with pytest.raises(GalerkinError, match="one shape"):
        galerkin.plot_convergence(np.ones, [2, 4])


def test_the_bode_plot_of_a_delayed_lag():
    lag = pde.System("z_t(t) = -z(t) + w(t - 1)", inputs=["w"], outputs={"y": "z(t)"})
    gain, phase = galerkin.transfer_function(lag).bode().axes
    omega, decibels = gain.lines[0].get_data()
    assert omega[0] < 0.1 < 10 < omega[-1]
    np.testing.assert_allclose(decibels, -10 * np.log10(1 + omega**2), atol=1e-8)
    np.testing.assert_allclose(phase.lines[0].get_ydata(), -np.degrees(omega + np.arctan(omega)), atol=1e-6)
