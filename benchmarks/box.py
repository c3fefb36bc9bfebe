"""Problems on a square against scikit-fem, and degree 512 in each of two variables.

Run: python -m benchmarks.box

Our time is that of `galerkin.solve`, with its search for the degree and its estimate of the error. That of
scikit-fem covers mesh, basis, assembly and solve, for the quickest element and mesh that meet the error.
Neither includes reading the formulas. The error of the heat problem is the largest at four times.
"""

import itertools
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
import skfem
import sympy
from skfem.helpers import dot, grad

import galerkin
import pde
from benchmarks.measure import best_time, peak_megabytes, report

ERROR, T_END, SQUARE = 1e-8, 0.1, {"x": (0, 1), "y": (0, 1)}
x, y, t = sympy.symbols("x y t")
CONDUCTIVITY, REACTION = 1 + 3 * x * y, 10 * x * y
STEADY, WAVY = (sympy.sin(sympy.pi * x) * sympy.sin(2 * sympy.pi * y) * sympy.cos(k * x * y) for k in (8, 20))
MODES = [(1, 1, 1), (2, 3, 0.5), (5, 4, 0.25)]
HEAT = sum(
    c
    * sympy.sin(m * sympy.pi * x)
    * sympy.sin(n * sympy.pi * y)
    * sympy.exp(-(m * m + n * n) * sympy.pi**2 * t)
    for m, n, c in MODES
)
TIMES = T_END * np.array([0.001, 0.01, 0.1, 1])
GRID = np.ix_(np.linspace(0, 1, 21), np.linspace(0, 1, 21))
# A run of scikit-fem that takes longer than this, or than its best so far, is not refined further.
PATIENCE = 2.0


def forcing(solution: sympy.Expr) -> sympy.Expr:
    return REACTION * solution - sum((CONDUCTIVITY * solution.diff(v)).diff(v) for v in (x, y))


def steady_text(solution: sympy.Expr) -> str:
    flux = f"dx(({CONDUCTIVITY})*u_x) + dy(({CONDUCTIVITY})*u_y)"
    return f"{REACTION}*u - ({flux}) = {forcing(solution)}; u(0, y) = u(1, y) = u(x, 0) = u(x, 1) = 0"


def function(expr: sympy.Expr) -> Callable[..., np.ndarray]:
    """Return a function of x and y. If the formula has t, its values have a first axis for `TIMES`."""
    numeric = sympy.lambdify((x, y, t), expr)
    return lambda a, b: np.array([numeric(a, b, at) for at in TIMES]) if expr.has(t) else numeric(a, b, 0)


def relative_error(values: np.ndarray, exact: np.ndarray) -> float:
    return float(np.abs(values - exact).max() / np.abs(exact).max())


ours = partial(galerkin.solve, progress=False)


def on_grid(solution: galerkin.Solution) -> np.ndarray:
    return solution["u"](*GRID, *[TIMES[:, None, None]] * bool(solution.t_end))


def fem_steady(basis: skfem.Basis, source: Callable[..., np.ndarray]) -> np.ndarray:
    points = basis.global_coordinates().value
    a, c = 1 + 3 * points[0] * points[1], 10 * points[0] * points[1]
    f = source(*points)
    matrix = skfem.BilinearForm(lambda u, v, _: a * dot(grad(u), grad(v)) + c * u * v).assemble(basis)
    load = skfem.LinearForm(lambda v, _: f * v).assemble(basis)
    return skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs()))


def fem_heat(basis: skfem.Basis, start: Callable[..., np.ndarray]) -> np.ndarray:
    """Take the exponential by Arnoldi's method on the shifted inverse: one factorization, and no steps."""
    free, f = basis.complement_dofs(basis.get_dofs()), start(*basis.global_coordinates().value)
    K = skfem.BilinearForm(lambda u, v, _: dot(grad(u), grad(v))).assemble(basis)[free][:, free]
    M = skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis)[free][:, free]
    solve = scipy.sparse.linalg.splu((M + T_END / 100 * K).tocsc()).solve
    load = skfem.LinearForm(lambda v, _: f * v).assemble(basis)[free]
    V = np.linalg.qr(solve(load)[:, None])[0]
    for _ in range(15):
        V = np.linalg.qr(np.column_stack([V, solve(M @ V[:, -1])]))[0]
    rates, modes = scipy.linalg.eigh(V.T @ (K @ V), V.T @ (M @ V))
    values = np.zeros((len(TIMES), basis.N))
    values[:, free] = (np.exp(-TIMES[:, None] * rates) * (load @ V @ modes)) @ (V @ modes).T
    return values


def elements() -> Iterator[tuple[str, Callable[[], skfem.Element], type, int]]:
    yield from ((f"Q{p}", partial(skfem.ElementQuadP, p), skfem.MeshQuad, p) for p in (10, 8, 12, 6))
    yield "P4", skfem.ElementTriP4, skfem.MeshTri, 4


def best_fem(
    solver: Callable[..., np.ndarray], data: sympy.Expr, exact: sympy.Expr
) -> tuple[float, str, float]:
    """Return the least time at which some element meets the error, with its name and that error."""
    best, given, truth = (np.inf, "", np.inf), function(data), function(exact)

    def job(
        element: Callable[[], skfem.Element], mesh: type, degree: int, cells: int
    ) -> tuple[skfem.Basis, np.ndarray]:
        # The default rule of the quadrilaterals has far more points than the degree needs.
        basis = skfem.Basis(
            mesh.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2), element(), intorder=2 * degree + 2
        )
        return basis, solver(basis, given)

    for name, element, mesh, degree in elements():
        for cells in (round(2 * 1.25**k) for k in itertools.count()):
            start = time.perf_counter()
            basis, values = job(element, mesh, degree, cells)
            seconds = time.perf_counter() - start
            found = np.squeeze([basis.interpolate(each).value for each in np.atleast_2d(values)])
            error = relative_error(found, truth(*basis.global_coordinates().value))
            if error <= ERROR:
                seconds = best_time(partial(job, element, mesh, degree, cells), repeats=2)
                best = min(best, (seconds, f"{name} on {cells} x {cells}", error))
            if error <= ERROR or seconds > min(PATIENCE, best[0]):
                break
    return best


def compare() -> Iterator[tuple[object, ...]]:
    start = HEAT.subs(t, 0)
    heat = f"u_t = u_xx + u_yy; u(0, y, t) = u(1, y, t) = u(x, 0, t) = u(x, 1, t) = 0; u(x, y, 0) = {start}"
    for name, text, t_end, solver, data, exact in (
        ("steady, cos(8xy)", steady_text(STEADY), None, fem_steady, forcing(STEADY), STEADY),
        ("steady, cos(20xy)", steady_text(WAVY), None, fem_steady, forcing(WAVY), WAVY),
        ("heat", heat, T_END, fem_heat, start, HEAT),
    ):
        job = partial(ours, pde.System(text, SQUARE), t_end)
        error = relative_error(on_grid(job(tol=ERROR)), function(exact)(*GRID))
        assert error <= ERROR
        seconds = best_time(partial(job, tol=ERROR), repeats=9)
        theirs, element, their_error = best_fem(solver, data, exact)
        yield name, 1e3 * seconds, error, element, 1e3 * theirs, their_error, theirs / seconds


def large() -> Iterator[tuple[object, ...]]:
    wavy = sympy.sin(sympy.pi * x) * sympy.sin(sympy.pi * y) * sympy.cos(300 * x * y)
    for name, exact in (("smooth", STEADY), ("48 waves across", wavy)):
        job, found = partial(ours, pde.System(steady_text(exact), SQUARE), degree=512), []
        seconds = best_time(lambda job=job, found=found: found.append(job()), repeats=1)
        yield name, seconds, peak_megabytes(job), relative_error(on_grid(found[0]), function(exact)(*GRID))


if __name__ == "__main__":
    report(
        f"A square, to an error of {ERROR:g} (target: 10 times as fast as scikit-fem)",
        ["problem", "opvar (ms)", "error", "best element", "scikit-fem (ms)", "error", "times as fast"],
        compare(),
    )
    report(
        "Degree 512 in each of two variables, coefficients vary (target: 10 s and 1,000 MB)",
        ["solution", "seconds", "peak MB", "error"],
        large(),
    )
