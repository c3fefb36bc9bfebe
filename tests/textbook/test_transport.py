"""Transport with a variable speed, typed as in the books; the answers come from the characteristics."""

import numpy as np
import pytest

import galerkin
import pde
from tests.textbook.answers import assert_solves


def test_crystals_that_grow_faster_with_their_size():
    def exact(x, t):
        seed = ((1 + 1e4 * x) * np.exp(-1e-4 * t) - 1) / 1e4
        return 1e12 * np.exp(-1e-4 * t - ((seed - 1e-4) / 1.5e-5) ** 2)

    batch = pde.System(
        "n_t + dx(G*n) = 0; n(0, t) = 0; n(x, 0) = 1e12*exp(-((x - 1e-4)/1.5e-5)^2)",
        domain=(0, 1e-3),
        parameters={"G": "1e-8*(1 + 1e4*x)"},
    )
    assert_solves(batch, "n", exact, 3600)


def test_generating_function_of_immigration_and_death(tmp_path):
    def exact(x, t):
        return (1 + (x - 1) * np.exp(-t)) ** 3 * np.exp(2 * (x - 1) * (1 - np.exp(-t)))

    solution = galerkin.solve(pde.System("G_t = (x - 1)*(2*G - G_x); G(x, 0) = x^3", (0, 1)), 4)
    solution.save(tmp_path / "process.npz")
    loaded, x = galerkin.load(tmp_path / "process.npz"), np.linspace(0, 1, 11)
    assert (loaded.method, loaded.details["case"]) == ("dual-petrov", "iv")
    np.testing.assert_allclose(loaded["G"](x, 1.3), exact(x, 1.3), rtol=0, atol=1e-10)


def test_a_brief_backflow_at_the_inlet_is_found():
    pipe = pde.System("u_t + (1 - 2*exp(-((t - 0.537)/1e-4)^2))*u_x = 0; u(0, t) = 1; u(x, 0) = 1", (0, 1))
    with pytest.raises(pde.IllPosedError, match=r"changes sign at the end x = 0 at t = 0\.5369"):
        galerkin.solve(pipe, 1)
