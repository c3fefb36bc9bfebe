"""Systems as JSON files."""

import json
from pathlib import Path

import numpy as np
import pytest
import sympy

import pde
from opvar.errors import FileFormatError
from pde import System, UnsupportedError

SAMPLE = Path(__file__).parent / "samples" / "system_v1.json"
x, t = sympy.symbols("x t")
u = sympy.Function("u")(x, t)
RODS = System(
    """
    ∂u/∂t = D@u_xx + k(x)*u + b*f(t - tau) for 0 < x < 1
    v_t = ν v_xx + δ(x - 1.5)
    u(0, t) = 0, u(1, t) = [1, 1]*v(1, t), v_x(1, t) = u[0]_x(1, t), v(L, t) = 0
    """,
    domain=(0, "L"),
    parameters={
        "D": [[1, 0.1], [0, np.pi]],
        "b": ["x", 1j],
        "k": sympy.Lambda(x, x**2),
        "L": 2,
        "tau": "1/3",
        "nu": None,
    },
    inputs=["f"],
    outputs={"y": "∫_0^1 u dx"},
    history={"f": "cos(t)"},
    intervals={"u": (0, 1), "v": (1, "L")},
    sizes={"u": 2},
)
SYSTEMS = [
    RODS,
    RODS.subs({"nu": 0.1 + 0.2}),
    System([sympy.Eq(u.diff(t), u.diff(x, 2) / 3 + np.e * u), sympy.Eq(u.diff(x).subs(x, 1), 0)], (0, np.pi)),
    System("u_t = Δu; u = 0 on the boundary", {"y": (0, 1), "x": (0, 2)}),
    System("x'' = -e^(-t)x; x(0) = 1e-30; x'(0) = 10^30"),
    System.from_matrices(0, 0, 1, [[1, 0, 0, 0], [0, 0, 0, 1]], domain=(0, 1)),
    pde.connect(
        System("z_t(t) = f(t - 1)", inputs=["f"], outputs={"y": "z(t)"}),
        System.from_state_space(np.eye(2) / 7, [1, 2], [3, 4], inputs="y", outputs="f"),
    ),
]


@pytest.mark.parametrize("system", SYSTEMS)
def test_a_system_comes_back_to_the_last_bit(system, tmp_path):
    system.save(path := tmp_path / "system.json")
    path.write_text(json.dumps(json.loads(path.read_text()), sort_keys=True))
    loaded = pde.load(path)
    assert loaded == system
    assert (list(loaded.states), list(loaded.space)) == (list(system.states), list(system.space))


def test_the_sample_of_version_1_opens():
    assert pde.load(SAMPLE) == RODS
    assert pde.load(SAMPLE).subs({"L": 3}).domain == (0, 3)


@pytest.mark.parametrize(
    ("keywords", "name"),
    [
        ({"parameters": {"k": np.exp}}, "parameter k"),
        ({"parameters": {"k": [1, np.exp]}}, "parameter k"),
        ({"parameters": {"k": 1}, "history": {"z": np.exp}}, "history of z"),
    ],
)
def test_a_callable_is_refused_by_name_and_the_old_file_stays(keywords, name, tmp_path):
    (path := tmp_path / "system.json").write_text("old")
    with pytest.raises(UnsupportedError, match=f"{name} is a callable"):
        System("z_t(t) = k(t)*z(t - 1)", **keywords).save(path)
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("system.json", "old")]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "newer"),
        ({"equations": "u_t = u"}, "list of"),
        ({"equations": [3]}, "not int"),
        ({"equations": ["u_t = __import__('os')"]}, "no meaning"),
        ({"outputs": {"y": "9^9^9"}}, "limit"),
        ({"sizes": {"u": 10**9}}, "limit"),
        ({"parameters": {"D": [[[[1]]]]}}, "vector or a matrix"),
        ({"parameters": {"D": [0] * 5000}}, "limit"),
        ({"parameters": {"k": {"arguments": 1}}}, "list of names"),
        ({"domain": {"x": [0]}}, "pair"),
        ({"inputs": 3}, "list of names"),
    ],
)
def test_a_damaged_file_is_refused(change, cause, tmp_path):
    data = {**json.loads(SAMPLE.read_text()), **change}
    del data["checksum"]
    (path := tmp_path / "system.json").write_text(json.dumps(data))
    with pytest.raises(FileFormatError, match=cause):
        pde.load(path)
