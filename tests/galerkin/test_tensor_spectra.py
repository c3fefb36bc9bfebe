"""Matrices, norms and spectra of operators on a box, against closed forms."""

import itertools

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval2d

import galerkin
import opvar
from opvar import Opvar, TensorOpvar, tensor

BOX = {"x": (0, 1), "y": (0, 2)}
V, I = Opvar(R1=1), opvar.identity()
G = Opvar(R1="s*(1 - x)", R2="x*(1 - s)")  # eigenvalues 1/(n pi)^2
Vy, Iy = Opvar(R1=1, domain=(0, 2)), opvar.identity(domain=(0, 2))
MODES = 1 / (np.pi * np.arange(1, 9)) ** 2


def test_the_matrix_maps_coefficients_to_those_of_the_image():
    K = TensorOpvar("x - sx*y", domain=BOX, parts={"x": "R1"})
    lift = TensorOpvar("x*y", domain=BOX, parts={"x": "Q2", "y": "Q2"})
    matrix = galerkin.discretize(opvar.block([[K, lift]]), {"y": 1, "x": 2}, 5)
    u = np.zeros((3, 2))
    u[1, 1] = 1  # (2x - 1)(y - 1)
    image = (matrix @ np.append(u, 3)).reshape(6, 6)
    x, y = 0.3, 1.6
    exact = (y - 1) * (x * (x**2 - x) - y * (2 * x**3 / 3 - x**2 / 2)) + 3 * x * y
    assert chebval2d(2 * x - 1, y - 1, image) == pytest.approx(exact, abs=1e-14)


NORMS = {
    "compact": (lambda: tensor(x=V, y=Vy), 8 / np.pi**2),
    "multiplier": (lambda: TensorOpvar("3 - (x - y/3)^2 - (y - 0.7)^2", domain=BOX), 3),
    "multiplier along one axis": (lambda: tensor(x=Opvar(R0="sin(3*x)"), y=Vy), 4 / np.pi),
    "Kronecker sum": (lambda: tensor(x=G, y=I) + tensor(x=I, y=G), 2 / np.pi**2),
    "identity less a compact operator": (lambda: 1 - tensor(x=G, y=G), 1),
    "integral": (lambda: TensorOpvar("sx*y", domain=BOX, parts={"x": "Q1"}), 2 / 3**0.5),
    "cube": (lambda: tensor(x=V, y=V, z=G), 4 / np.pi**4),
    "zero": (lambda: 0 * tensor(x=V, y=V), 0),
}


@pytest.mark.parametrize("case", NORMS)
def test_norm(case):
    build, exact = NORMS[case]
    assert galerkin.norm(build()) == pytest.approx(exact, rel=1e-11)


def test_singular_values_keep_their_multiplicity():
    exact = 4 / np.pi**2 / np.array([1, 3, 3, 5, 5])
    assert galerkin.singular_values(tensor(x=V, y=V), 5) == pytest.approx(exact, rel=1e-11)


@pytest.mark.parametrize("axes", ["xy", "xyz"])
def test_eigenvalues_of_products(axes):
    exact = sorted(map(np.prod, itertools.product(MODES, repeat=len(axes))), reverse=True)[:5]
    found = galerkin.eigenvalues(2 + tensor(**dict.fromkeys(axes, 10 * G)), k=5)
    assert found - 2 == pytest.approx(10 ** len(axes) * np.array(exact), rel=1e-9)


def test_eigenvalues_are_those_away_from_the_essential_spectrum():
    found = galerkin.eigenvalues(tensor(x=G, y=I) + tensor(x=I, y=G), k=3)
    assert found == pytest.approx(MODES[0] + MODES[[0, 1, 1]], rel=1e-10)
    assert galerkin.eigenvalues(tensor(x=Opvar(R0="x"), y=G), k=2).size == 0


def test_eigenfunctions():
    _, (mode,) = galerkin.eigenpairs(tensor(x=G, y=G.on_interval((0, 2))), k=1)
    assert abs(mode(0.3, 0.5)) == pytest.approx(2**0.5 * np.sin(0.3 * np.pi) * np.sin(np.pi / 4), rel=1e-7)
    assert mode.plot().axes[0].get_ylabel() == "y"


def test_refusals():
    with pytest.raises(galerkin.GalerkinError, match="over the limit"):
        galerkin.discretize(tensor(x=V, y=V, z=V), 5000)
    with pytest.raises(galerkin.GalerkinError, match="one for each of x, y"):
        galerkin.discretize(tensor(x=V, y=V), (1, 2, 3))
    with pytest.raises(galerkin.GalerkinError, match="no eigenvalues"):
        galerkin.eigenvalues(tensor(x=V, y=V).at(x=1))
