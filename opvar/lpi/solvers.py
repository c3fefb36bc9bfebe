"""The semidefinite solvers, each behind the same call. They are imported when first used."""

from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from opvar.lpi.errors import LpiError, Unsolved
from opvar.lpi.newton import factored, packed, unpacked
from opvar.lpi.sdp import Answer, Sdp, without_equalities
from opvar.support.extras import require

# About the best that an interior-point method reaches in floats; it gets there in 10 to 30 steps.
_FEASIBILITY, _ITERATIONS = 1e-9, 45
# SCS is of first order, and takes many cheap steps.
_SCS_ITERATIONS = 5000
# Solvers square their data, and then multiply those.
_LARGEST = 1e50
# Below so many operations a step, CVXOPT is quickest without our hooks.
_DENSE_WORK = 2e6


class Solver(NamedTuple):
    """One of `SOLVERS`. Data that would break it are kept from it, and a breakdown counts as no answer."""

    name: str

    def __call__(self, sdp: Sdp) -> Answer:
        if not all(np.abs(part).max(initial=0) < _LARGEST for part in (sdp.target, *sdp.cost)):
            raise Unsolved("the data span more orders of magnitude than a solver can take")
        try:
            return SOLVERS[self.name](sdp)
        except (ArithmeticError, ValueError) as error:
            raise Unsolved(f"the solver broke down ({error})") from None


def chosen(name: str | None) -> Solver:
    """Return the solver of that name, or the best one that is installed."""
    if name is None:
        name = next((name for name in SOLVERS if _installed(name)), "cvxopt")
    if not isinstance(name, str) or name.lower() not in SOLVERS:
        raise LpiError(f"solver must be one of {', '.join(SOLVERS)}, not {name!r}")
    name = name.lower()
    if name != "cvxopt" and not _installed(name):
        raise ImportError(f"the solver {name} is not installed. Install it with pip install {name}")
    require(name, "lpi")
    return Solver(name)


def _installed(name: str) -> bool:
    try:
        return find_spec(name) is not None
    except (ImportError, ValueError):
        return False


def _cvxopt(sdp: Sdp) -> Answer:
    cvxopt = require("cvxopt", "lpi")
    sizes = list(sdp.map.sizes)
    options = {"show_progress": False, "maxiters": _ITERATIONS, "feastol": _FEASIBILITY}
    options |= {"abstol": _FEASIBILITY, "reltol": sdp.gap}
    if len(sdp.target) ** 2 * sum(n**2 for n in sizes) < _DENSE_WORK:
        G, steps = cvxopt.matrix(_flat(sdp.constraints()).T), None
    else:
        G, steps = _structured(sdp)
    cost, cones = cvxopt.matrix(_flat(sdp.cost)), {"l": 0, "q": [], "s": sizes}
    found = cvxopt.solvers.conelp(
        cvxopt.matrix(-sdp.target), G, cost, cones, kktsolver=steps, options=options
    )
    if found["status"].endswith("infeasible"):
        return Answer([], [], "infeasible" if found["z"] is None else "unbounded")
    return Answer(_unflat(found["z"], sizes), _unflat(found["s"], sizes), found["status"])


def _structured(sdp: Sdp) -> tuple[Callable[..., None], Callable[..., Any]]:
    """Return CVXOPT's hooks for the constraints and for its Newton steps."""
    sizes, mixing, constraints = sdp.map.sizes, sdp.mixing, sdp.constraints()

    def G(given: Any, result: Any, alpha: float = 1.0, beta: float = 0.0, trans: str = "N") -> None:
        if trans == "N":
            image = _flat(sdp.map.adjoint(mixing @ _view(given)))
        else:
            image = sdp.map(_unflat(given, sizes)) @ mixing
        _view(result)[:] = alpha * image + beta * _view(result)

    def steps(scaling: dict[str, Any]) -> Callable[..., None]:
        roots = [np.array(root) for root in scaling["rti"]]
        solve = factored(constraints, roots)

        def step(x: Any, _: Any, z: Any) -> None:
            scaled = [root.T @ part @ root for root, part in zip(roots, _unflat(z, sizes), strict=True)]
            _view(x)[:], change = solve(_view(x), scaled)
            _view(z)[:] = _flat(change)

        return step

    return G, steps


def _view(vector: Any) -> np.ndarray:
    return np.asarray(vector)[:, 0]


def _flat(matrices: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([matrix.reshape(*matrix.shape[:-2], -1) for matrix in matrices], axis=-1)


def _unflat(vector: Any, sizes: Sequence[int]) -> list[np.ndarray]:
    """Return symmetric matrices, of which CVXOPT keeps only one triangle."""
    flat, start, matrices = np.asarray(vector).ravel(), 0, []
    for size in sizes:
        part = flat[start : start + size**2].reshape(size, size)
        matrices.append(np.where(np.tri(size, dtype=bool), part.T, part))
        start += size**2
    return matrices


def _qics(sdp: Sdp) -> Answer:
    qics = require("qics", "lpi")
    # QICS fails on a block that is in no equality, so those are solved apart.
    constraints = sdp.constraints()
    used = [k for k, block in enumerate(constraints) if np.abs(block).max() > _FEASIBILITY**2]
    apart = without_equalities([0 * cost if k in used else cost for k, cost in enumerate(sdp.cost)])
    if apart.status == "unbounded":
        return apart
    sizes = [sdp.map.sizes[k] for k in used]
    cost, rows = (_flat([blocks[k] for k in used]) for blocks in (sdp.cost, constraints))
    cones = [qics.cones.PosSemidefinite(n) for n in sizes]
    model = qics.Model(c=cost[:, None], A=rows, b=sdp.target[:, None], cones=cones)
    with np.errstate(all="ignore"):
        found = qics.Solver(
            model, _ITERATIONS, tol_gap=_FEASIBILITY, tol_feas=_FEASIBILITY, verbose=0
        ).solve()
    status = found["sol_status"]
    if status.endswith("infeas"):
        return Answer([], [], "infeasible" if status.endswith("pinfeas") else "unbounded")
    for k, X, Z in zip(used, _unflat(found["x_opt"], sizes), _unflat(found["z_opt"].vec, sizes), strict=True):
        apart.primal[k], apart.dual[k] = X, Z
    return apart._replace(status=status)


def _clarabel(sdp: Sdp) -> Answer:
    clarabel = require("clarabel", "lpi")
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_iter, settings.chordal_decomposition_enable = False, _ITERATIONS, False
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = _FEASIBILITY
    G = scipy.sparse.csc_matrix(packed(sdp.constraints(), lower=True).T)
    cones = [clarabel.PSDTriangleConeT(n) for n in sdp.map.sizes]
    quadratic, cost = scipy.sparse.csc_matrix((G.shape[1],) * 2), packed(sdp.cost, lower=True)
    found = clarabel.DefaultSolver(quadratic, -sdp.target, G, cost, cones, settings).solve()
    status = str(found.status)
    if status.endswith("Infeasible"):
        return Answer([], [], "infeasible" if "Dual" in status else "unbounded")
    primal, dual = (unpacked(np.array(part), sdp.map.sizes, lower=True) for part in (found.z, found.s))
    return Answer(primal, dual, status)


def _scs(sdp: Sdp) -> Answer:
    scs = require("scs", "lpi")
    G = scipy.sparse.csc_matrix(packed(sdp.constraints()).T)
    data = {"A": G, "b": packed(sdp.cost), "c": -sdp.target}
    accuracy = {"eps_abs": _FEASIBILITY, "eps_rel": _FEASIBILITY, "max_iters": _SCS_ITERATIONS}
    found = scs.solve(data, {"s": list(sdp.map.sizes)}, verbose=False, **accuracy)
    status = found["info"]["status"]
    if found["info"]["status_val"] == scs.SIGINT:
        raise KeyboardInterrupt
    if status.startswith(("infeasible", "unbounded")):
        return Answer([], [], "infeasible" if status.startswith("unbounded") else "unbounded")
    return Answer(unpacked(found["y"], sdp.map.sizes), unpacked(found["s"], sdp.map.sizes), status)


SOLVERS: dict[str, Callable[[Sdp], Answer]] = {
    "cvxopt": _cvxopt,
    "qics": _qics,
    "clarabel": _clarabel,
    "scs": _scs,
}
"""In order of preference, as measured by ``benchmarks/sdp_solvers.py``."""
