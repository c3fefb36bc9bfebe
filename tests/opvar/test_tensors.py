"""Operators on a box, against the laws of the algebra and quadrature of their definition."""

import json
from pathlib import Path

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from scipy.special import roots_legendre

import opvar
from opvar import Opvar, OpvarError, TensorOpvar, tensor
from opvar.strategies import tensor_opvars

x, y, z, k = sympy.symbols("x y z k")
BOX = {"x": (0, 1), "y": (-1, 2)}
CUBE = {"x": (0, 1), "y": (-1, 1), "z": (1, 2)}
MIXED = [(), ("y",), ("x", "y")]
CASES = {
    "square": {"range": 1, "domain": BOX},
    "complex": {"range": 1, "domain": BOX, "complex": True, "max_products": 1},
    "mixed": {"range": MIXED, "domain": BOX, "max_products": 1},
    "cube": {"range": [("z",), ("x", "y", "z")], "domain": CUBE, "max_products": 1},
}
V, I = Opvar(R1=1), opvar.identity()
Vy, Iy = Opvar(R1=1, domain=BOX["y"]), opvar.identity(domain=BOX["y"])


def on_grid(factor, function, axis, count=7):
    """Apply one factor by quadrature along an axis, to a function of one grid for each axis."""
    nodes, weights = roots_legendre(count)
    a, b = factor.domain.floats

    def image(*grids):
        def at(points):
            return np.moveaxis(function(*grids[:axis], points, *grids[axis + 1 :]), axis, -1)

        def integral(kernel, lower, upper):
            s = lower[:, None] + (upper - lower)[:, None] * (nodes + 1) / 2
            values = at(s.ravel())
            values = values.reshape(*values.shape[:-1], *s.shape)
            return (values * kernel(s)[..., 0, 0]) @ weights * (upper - lower) / 2

        p = grids[axis]
        start, end = np.full_like(p, a), np.full_like(p, b)
        if not factor.source.functions:
            result = at(p) * (factor.Q2(p)[:, 0, 0] if factor.range.functions else factor.P()[0, 0])
        elif not factor.range.functions:
            result = integral(factor.Q1, start, end)
        else:
            result = at(p) * factor.R0(p)[:, 0, 0] + integral(lambda s: factor.R1(p[:, None], s), start, p)
            result = result + integral(lambda s: factor.R2(p[:, None], s), p, end)
        return np.moveaxis(result, -1, axis)

    return image


def act(operator, functions):
    terms = [[] for _ in operator.range]
    for (i, j), products in operator.entries.items():
        for product in products:
            image = functions[j]
            for axis, factor in enumerate(product):
                image = on_grid(factor.numeric(), image, axis)
            terms[i].append(image)
    return [lambda *g, own=own: sum((f(*g) for f in own), np.zeros(list(map(len, g)))) for own in terms]


def polynomials(operator, space, shift=0):
    """Complex polynomials that are no products, with all components different."""

    def function(number, axes):
        def values(*grids):
            points = dict(zip(operator.domain, np.meshgrid(*grids, indexing="ij"), strict=True))
            total = sum(((1 + n / 3) * points[a] for n, a in enumerate(axes)), 0 * points["x"])
            return (total + 1j * number - shift) ** 2 + 1

        return values

    return [function(number, axes) for number, axes in enumerate(space, 1)]


def dot(first, second, operator, space):
    nodes, weights = roots_legendre(7)
    total = 0
    for f, g, axes in zip(first, second, space, strict=True):
        ends = {axis: own.floats for axis, own in operator.domain.items()}
        grids = [a + (b - a) * (nodes + 1) / 2 for a, b in ends.values()]
        values = f(*grids).conj() * g(*grids)
        for axis, (a, b) in reversed(ends.items()):
            values = values @ weights * ((b - a) / 2 if axis in axes else 0.5)
        total += values
    return total


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("exact", [True, False])
def test_composition_sum_and_adjoint_agree_with_quadrature(case, exact):
    @settings(max_examples=3)
    @given(*[tensor_opvars(**CASES[case], exact=exact)] * 2)
    def check(A, B):
        u, v = polynomials(A, A.source), polynomials(A, A.range, 0.5)
        grids = [np.array([a + 0.3 * (b - a)]) for a, b in (ends.floats for ends in A.domain.values())]
        for got, product, plain in zip(act(A @ B + A, u), act(A, act(B, u)), act(A, u), strict=True):
            assert got(*grids) == pytest.approx(product(*grids) + plain(*grids), rel=1e-10, abs=1e-9)
        left, right = dot(act(A, u), v, A, A.range), dot(u, act(A.H, v), A, A.source)
        assert left == pytest.approx(right, rel=1e-10, abs=1e-9)

    check()


@pytest.mark.parametrize("case", CASES)
def test_laws(case):
    @settings(max_examples=4)
    @given(*[tensor_opvars(**CASES[case])] * 3)
    def check(A, B, C):
        product = A @ B
        assert product @ C == A @ (B @ C)
        assert product + A @ C == A @ (B + C)
        assert product.H == B.H @ A.H
        assert (A + B) - B == A != A + 1
        assert (A.numeric() @ B).isclose(product, atol=1e-13)

    check()


def test_sums_are_kept_short_and_equality_does_not_depend_on_the_form():
    split = tensor(x=V, y=Vy) + tensor(x=I, y=Vy) + tensor(x=V, y=Iy) + 1
    assert split == tensor(x=V + 1, y=Vy + 1) == tensor(y=Vy + 1, x=V + 1)
    for operator in (split, tensor(x=V, y=Vy + 1).numeric() + tensor(x=I, y=Vy + 1)):
        assert len(operator.entries[0, 0]) == 1
    assert split != tensor(x=V + 1, y=Vy + 1 + sympy.Rational(1, 10**40))
    assert len(((tensor(x=V, y=Iy) + tensor(x=I, y=Vy)) ** 6).entries[0, 0]) == 7


def test_parameters_stay_exact_and_may_take_any_value():
    A = tensor(x=k * V + 1, y=Vy) + tensor(x=I, y=k * Iy) + tensor(x=V / (k + 1), y=Vy)
    assert A.parameters == {k}
    assert A.subs({"k": 0}) == tensor(x=V + 1, y=Vy)
    assert tensor(x=k * V, y=Vy) == tensor(x=V, y=k * Vy)
    assert A.subs({k: 0.5}).isclose(A.subs({k: "1/2"})) and not A.subs({k: 0.5}).exact
    wide = tensor(x=Opvar(R1=1, domain=(0, "k")), y=Vy)
    assert (wide.H @ wide)(1).subs({k: 2, x: 0, y: -1}) == 9


def test_kernels_and_application_against_sympy():
    sx, sy = sympy.symbols("sx sy")
    K = TensorOpvar("x - sx*y*sy", domain=BOX, parts={"x": "R1", "y": "R2"})
    assert K("x*y + 1") == sympy.expand(
        sympy.integrate((x - sx * y * sy) * (sx * sy + 1), (sx, 0, x), (sy, y, 2))
    )
    W = tensor(x=V, y=Opvar(R2="y - s", domain=BOX["y"]))
    assert TensorOpvar("y - sy", domain=BOX, parts={"x": "R1", "y": "R2"}) == W
    assert sympy.simplify(W("cos(x)") + sympy.sin(x) * (2 - y) ** 2 / 2) == 0
    total = TensorOpvar(domain=CUBE, parts=dict.fromkeys(CUBE, "Q1"))
    assert total("x*z + y") == sympy.Rational(3, 2)


@pytest.mark.parametrize("kernel", ["exp(sx*y)", lambda x, y, sx: np.exp(sx * y)])
def test_smooth_kernels_that_do_not_separate(kernel):
    K = TensorOpvar(kernel, domain=BOX, parts={"x": "R1"})
    p, q = np.array([[0.2], [0.9]]), np.array([-0.7, 1.9])
    assert not K.exact and len(K.entries[0, 0]) < 20
    for u in ("y*exp(x*y)", lambda x, y: y * np.exp(x * y)):
        assert K(u)(p, q) == pytest.approx(np.expm1(2 * p * q) / 2, rel=1e-13)


def test_a_box_far_from_the_origin_keeps_its_digits():
    M = TensorOpvar("(x - y)^4", domain={"x": (1000, 1001), "y": (1000, 1001)}).numeric()
    assert M("1")(1000.75, 1000.25) == pytest.approx(0.5**4, rel=1e-10)


@pytest.mark.parametrize("exact", [True, False])
def test_derivatives_and_traces_of_the_inverse_of_a_mixed_derivative(exact):
    G = Opvar(R1="s*(x - 1)", R2="x*(s - 1)")
    T = tensor(x=G, y=Vy) @ TensorOpvar("1 + x*y", domain=BOX)
    T = T if exact else T.numeric() + 0.25 * T - T / 4
    assert T.diff("x", 2).diff("y").isclose(TensorOpvar("1 + x*y", domain=BOX))
    assert T.at(x=1).isclose(0, atol=1e-14) and T.at(x=1).range == (("y",),)
    corner = T.diff("x").at(x=0, y=2)
    assert corner.range == ((),) and complex(corner(1)) == pytest.approx(-7 / 4)


def test_blocks_indices_and_constant_matrices():
    W, lift = tensor(x=V, y=Vy), TensorOpvar("x", domain=BOX, parts={"x": "Q2", "y": "R0"})
    big = opvar.block([[W, lift], [lift.H, 2]])
    assert big.range == big.source == (("x", "y"), ("y",))
    assert big[0, 1] == lift and big[1, 1] == 2
    assert big("x", "y") == (sympy.expand(x**2 * (y + 1) / 2 + x * y), 2 * y + sympy.Rational(1, 3))
    assert [[1, 2]] @ opvar.block_diag(W, W) == opvar.block([[W, 2 * W]])
    assert TensorOpvar([["x", 0], [1, "y"]], domain=BOX)(1, "x") == (x, x * y + 1)
    both = tensor(x=Opvar(P=2, R0=3), y=Opvar(P=5, R0=7, domain=BOX["y"]))
    assert both.range == ((), ("y",), ("x",), ("x", "y")) and both(1, 1, 1, 1) == (10, 14, 15, 21)


def test_printing():
    K = TensorOpvar("x - sx*y", domain=BOX, parts={"x": "R1"}) + 2
    assert str(K).splitlines()[0] == "L2[x, y] to L2[x, y] for x in [0, 1], y in [-1, 2]"
    assert "2 u(x, y)" in str(K) and "u(sx, y)" in str(K)
    assert r"\int_{0}^{x} \left(x - s_{x} y\right)\, u(s_{x}, y)" in K.latex()
    assert "K1(x, y) u(x, y)" in str(TensorOpvar("exp(x*y)", domain=BOX))


def test_files(tmp_path):
    path = tmp_path / "operator.json"
    sample = opvar.block([[tensor(x=k * V, y=Vy), TensorOpvar("x*y", domain=BOX, parts={"x": "Q2"})]])
    assert opvar.load(Path(__file__).parent / "samples" / "tensor.json") == sample
    for operator in (sample, TensorOpvar("exp(x*y)", domain=BOX), 0.0 * tensor(x=V, y=Vy)):
        opvar.save(operator, path)
        assert opvar.load(path) == operator and opvar.load(path).exact == operator.exact
    opvar.save(sample, path)
    content = json.loads(path.read_text("utf-8"))
    del content["checksum"]
    for damage in ({"entries": [[5, 0, content["entries"][0][2]]]}, {"axes": 3}, {"range": [["z"]]}):
        path.write_text(json.dumps(content | damage), "utf-8")
        with pytest.raises(opvar.FileFormatError, match="damaged"):
            opvar.load(path)


BAD_INPUT = {
    "needs parts": lambda: TensorOpvar("x - sx", domain=BOX),
    "may depend on x, sx, y, but has s": lambda: TensorOpvar("x - s", domain=BOX, parts={"x": "R1"}),
    "parts must map": lambda: TensorOpvar(domain=BOX, parts={"z": "R1"}),
    "domain must name": lambda: TensorOpvar(domain=(0, 1)),
    "different boxes": lambda: tensor(x=V, y=V) + tensor(x=V, y=Vy),
    "belongs to another axis": lambda: tensor(x=Opvar(R0="y"), y=V),
    "both x and y": lambda: tensor(x=V, y=Opvar(R0="x*y")),
    "multiplier along y": lambda: tensor(x=V, y=I).diff("y"),
    "two pieces": lambda: tensor(x=V, y=V).at(x=0.5),
    "outside": lambda: tensor(x=V, y=V).at(x=2),
    "cannot compose": lambda: tensor(x=V, y=V) @ tensor(x=V, y=V).at(x=1),
    "opvar.tensor": lambda: V @ tensor(x=V, y=V),
    "for constants": lambda: y * tensor(x=V, y=V),
    "cannot resolve": lambda: TensorOpvar("abs(x - y)", domain=BOX),
    "not finite": lambda: TensorOpvar("sqrt(x + y)", domain=BOX),
    "needs a value for k": lambda: TensorOpvar("exp(k*x*y)", domain=BOX),
}


@pytest.mark.parametrize("message", BAD_INPUT)
def test_bad_input_names_its_cause(message):
    with pytest.raises(OpvarError, match=message):
        BAD_INPUT[message]()


@pytest.mark.parametrize(
    "kernel",
    [
        "sin(x*y) + exp(-1e12*((x - 0.37)^2 + (x*y - 0.3)^2))",
        "where(0.8 < x < 0.8001 and 0.3 < y < 0.3001, 10, 1)",
        lambda x, y: np.sin(x * y) + (np.hypot(x - 0.37, y - 0.61) < 0.002),
    ],
)
def test_a_narrow_feature_is_refused_rather_than_missed(kernel):
    with pytest.raises(opvar.OpvarError, match="resolve"):
        TensorOpvar(kernel, domain={"x": (0, 1), "y": (0, 1)})


def test_products_without_a_star():
    box = {"x": (0, 1), "y": (0, 1)}
    typed = TensorOpvar("2x y(1 - y) + sx(1 - y)", domain=box, parts={"x": "R1"})
    assert typed == TensorOpvar("2*x*y*(1 - y) + sx*(1 - y)", domain=box, parts={"x": "R1"})
