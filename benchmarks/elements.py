"""The method "elements": against finite differences, by the number of elements, and Radau IIA against IDA.

Run with ``python -m benchmarks.elements``.
"""

import importlib.util
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from scipy.integrate import solve_ivp
from sympy.core.cache import clear_cache

import galerkin
import pde
from benchmarks.measure import best_time, in_turns, report
from galerkin.methods.elements.graph import evaluate
from galerkin.methods.elements.march import march
from galerkin.methods.elements.mesh import Frame
from galerkin.methods.elements.model import model_of
from galerkin.methods.elements.reduction import reduced
from galerkin.methods.elements.semidiscrete import ElementDae, initial_state
from galerkin.methods.elements.setup import MarchSetup, StepTolerance, survey

SPHERE = """
    u_t = dx(x^2*where(x < 0.5, 5, 1)*u_x)/x^2 - where(x < 0.5, 1000, 1)*exp(u)
    u_x(0, t) = 0; u(1, t) = 1; u(x, 0) = 0"""
WAVE = "(1 + exp({}/sqrt(6) - 5*{}/6))^(-2)"
FISHER = f"""
    u_t = u_xx + u*(1 - u); u(x, 0) = {WAVE.format("x", 0)}
    u(-20, t) = {WAVE.format(-20, "t")}; u(40, t) = {WAVE.format(40, "t")}"""


def by_elements(xs: np.ndarray, ts: np.ndarray, tol: float) -> np.ndarray:
    """Solve problem (6.1) from its text, with the error estimate."""
    return galerkin.solve(pde.System(SPHERE, (0, 1)), 0.3, tol=tol, progress=False)["u"](xs[:, None], ts)


def by_differences(xs: np.ndarray, ts: np.ndarray, cells: int, tol: float) -> np.ndarray:
    """Solve it by conservative central differences and BDF, with an exact sparse Jacobian."""
    faces = np.append(0, (np.arange(cells) + 0.5) / cells)
    volumes, conductances = np.diff(faces**3) / 3, (cells * faces**2 * np.where(faces < 0.5, 5, 1))[1:]
    sink = (1000 * np.diff(np.minimum(faces, 0.5) ** 3) + np.diff(np.maximum(faces, 0.5) ** 3)) / 3 / volumes
    inner = conductances[:-1]
    bands = [inner / volumes[1:], -(conductances + np.append(0, inner)) / volumes, inner / volumes[:-1]]
    matrix = scipy.sparse.diags_array(bands, offsets=[-1, 0, 1], format="csc")
    inflow = np.append(np.zeros(cells - 1), conductances[-1] / volumes[-1])
    result = solve_ivp(
        lambda t, u: matrix @ u + inflow - sink * np.exp(u),
        (0, 0.3), np.zeros(cells), "BDF", ts, rtol=tol, atol=tol,
        jac=lambda t, u: matrix - scipy.sparse.diags_array(sink * np.exp(u), format="csc"),
    )  # fmt: skip
    return result.y[np.rint(xs * cells).astype(int)]


def cheapest(run: Callable[..., Any], rungs: Iterable[tuple], exact: np.ndarray, target: float) -> tuple:
    """Return the first setting that meets the target, its error, and a function that times it."""
    for rung in rungs:
        if (error := float(np.abs(run(*rung) - exact).max())) <= target:
            return rung, error, partial(best_time, partial(run, *rung), repeats=2, before=clear_cache)
    raise RuntimeError(f"no setting reaches {target}")


def against_differences() -> None:
    rows = []
    grid, ladder = np.arange(200) / 200, [(m * 10.0**-k,) for k in range(3, 9) for m in (10, 3)]
    # The layer at x = 1 makes early times dear for differences, so the ratio depends on where one looks.
    for title, xs, ts, cells in [
        ("4 points, t = 0.05 and 0.3", grid[::50], [0.05, 0.3], (600, 800, 1000, 1400, 2000)),
        ("200 points, t = 0.001 to 0.3", grid, [1e-3, 1e-2, 0.05, 0.3], (3000, 4000, 6000, 8000)),
        ("200 points, t = 0.0001 to 0.3", grid, [1e-4, 1e-3, 1e-2, 0.05, 0.3], (10000, 14000, 20000)),
    ]:
        ours, theirs = (partial(method, xs, np.array(ts)) for method in (by_elements, by_differences))
        exact = ours(1e-10)
        (tol,), error, timer = cheapest(ours, ladder, exact, 1e-6)
        rungs = [(count, rtol) for count in cells for rtol in (2e-7, 5e-8)]
        rung, their_error, their_timer = cheapest(theirs, rungs, exact, 1e-6)
        seconds, their_seconds = in_turns([timer, their_timer], 8)
        setting = "{} cells, rtol {:g}".format(*rung)
        rows.append(
            [title, tol, error, seconds, setting, their_error, their_seconds, their_seconds / seconds]
        )
    header = ["error measured at", "tol", "error", "seconds", "differences", "error", "seconds", "ratio"]
    report("Problem (6.1) to 1e-6: elements, from the text, against finite differences", header, rows)


def by_count() -> None:
    system, rows = pde.System(FISHER, (-20, 40)), []
    for count in (100, 200, 400, 800, 1600):
        job = partial(galerkin.solve, system, 2.0, tol=1e-8, degree=8, elements=count, progress=False)
        seconds = best_time(job, repeats=3, budget=2)
        rows.append([count, job().details["steps"], seconds, 1e3 * seconds / count])
    report(
        "Fisher's wave on equal elements of degree 8", ["elements", "steps", "seconds", "ms an element"], rows
    )


def by_radau(setup: MarchSetup, tol: float) -> np.ndarray:
    run = march(setup, StepTolerance(tol))
    assert run.final is not None
    space, state = run.final
    return state[space.columns.sources, 0]


def by_ida(setup: MarchSetup, tol: float) -> np.ndarray:
    """Give IDA the same residual and the same banded Jacobian."""
    from sksundae.ida import IDA

    space = ElementDae(setup.model, setup.first_mesh(tol))
    numbers, band = space.columns.numbers, int(space.mesh.degrees.max())

    def values(t: float, y: np.ndarray, rates: np.ndarray) -> tuple[Any, Frame]:
        frame = Frame(space.mesh, np.array([t]), np.ones((1, 1)), space.split((y - rates)[numbers, None]))
        return evaluate(
            setup.model.equations, space.knowns(frame) | space.split(y[numbers, None]), frame
        ), frame

    def residual(t: float, y: np.ndarray, rates: np.ndarray, out: np.ndarray) -> None:
        out[:] = space.residual(*values(t, y, rates))[:, 0]

    def jacobian(t: float, y: np.ndarray, rates: np.ndarray, _: Any, shift: float, out: np.ndarray) -> None:
        out[:] = 0
        for factor, entries in zip((1, shift), space.jacobians(*values(t, y, rates), 0), strict=True):
            np.add.at(out, entries[:2], factor * entries.values)

    start = initial_state(space)[space.columns.sources, 0]
    rates = 5 / 3 * start * (1 - np.sqrt(start))
    options = {"linsolver": "band", "lband": band, "uband": band, "max_num_steps": 100_000}
    return IDA(residual, jacfn=jacobian, rtol=tol, atol=tol, **options).solve([0, 5, 10], start, rates).y[-1]


def against_ida() -> None:
    if importlib.util.find_spec("sksundae") is None:
        print("\nRadau IIA against IDA: skipped, as scikit-sundae is not installed.")
        return
    model = model_of(reduced(pde.System(FISHER, (-20, 40)), {}), 10.0)
    setup = MarchSetup(model, survey(model, 10.0, ()), 10.0, 1e-10, np.linspace(-20, 40, 13), np.array([16]))
    rungs, exact, rows = [(setup, 10.0**-k) for k in range(2, 15)], by_radau(setup, 1e-14), []
    for target in (1e-4, 1e-7, 1e-10):
        timers = [cheapest(method, rungs, exact, target)[2] for method in (by_radau, by_ida)]
        ours, theirs = in_turns(timers, 8)
        rows.append([target, ours, theirs, theirs / ours])
    header = ["error in time", "Radau IIA, seconds", "IDA, seconds", "ratio"]
    report("Fisher's wave to t = 10 on 12 elements of degree 16", header, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", galerkin.AccuracyWarning)  # errors are measured here
    with np.errstate(all="ignore"):
        against_differences()
        by_count()
        against_ida()
