"""The inverse in floating point: its kernels are sampled column by column, and the result is checked."""

from __future__ import annotations

import warnings
from itertools import takewhile

import numpy as np

from opvar import engines, rules
from opvar.accuracy import PrecisionWarning
from opvar.comparison import component_sizes
from opvar.inversion.columns import ColumnSolver
from opvar.inversion.multiplier import reciprocal
from opvar.inversion.woodbury import woodbury_inverse
from opvar.kernels.chebyshev import ChebyshevKernel
from opvar.kernels.fractions import SingularError
from opvar.kernels.interpolate import UnresolvedError
from opvar.kernels.series import LONG_SERIES, interpolate_samples, trim
from opvar.kernels.triangle import GOOD_GROWTH, TAPER_SHARPNESS, TAPER_WIDTHS, TAPERED_GROWTH, taper
from opvar.numerics import EPS
from opvar.numerics.chebyshev import chebyshev_points
from opvar.rules import Blocks
from opvar.support.progress import report

MAX_SIZE = 1100
MAX_VALUES = 10_000_000
_WORST_NOISE = 1e-8
# An inverse with a larger relative error gets a warning.
_GOOD_ERROR = 1e-10
# With a multiplier of more terms than this, columns are slow. They reach about this error.
_SLOW_COLUMNS, _COLUMN_ERROR = 32, 2e-12
PROBES = np.array([-0.97, -0.53, 0.04, 0.56, 0.98])


def invert_in_floats(blocks: Blocks) -> Blocks:
    try:
        inverse, error = _inverse_and_error(blocks)
    except UnresolvedError as failure:
        raise SingularError(
            f"cannot resolve the inverse: {failure}. The operator is singular or nearly so, or its "
            "integrals are very large beside its multiplier",
            "rescale it or use a shorter interval",
        ) from None
    if not error <= 1e-3:
        raise SingularError(
            "the operator is singular to working precision: its inverse has under three correct digits"
        )
    if error > _GOOD_ERROR:
        message = f"the operator is ill-conditioned, so its inverse is accurate only to about {error:.0e}"
        warnings.warn(message, PrecisionWarning, stacklevel=4)
    return inverse


def _inverse_and_error(blocks: Blocks) -> tuple[Blocks, float]:
    multiplier = reciprocal(blocks.R0)
    if all(getattr(blocks, name).is_zero for name in ("Q1", "Q2", "R1", "R2")):
        inverse = blocks._replace(P=_inverse_matrix(blocks.P), R0=multiplier)
        return inverse, _error(blocks, inverse)
    # Without a Volterra part Woodbury's identity is stable. With one, it is tried if columns are slow.
    is_stable = blocks.R1.is_identical(blocks.R2)
    terms = max(len(kernel.coefficients) for kernel in (blocks.R0, multiplier))
    if (is_stable or terms > _SLOW_COLUMNS) and (quick := woodbury_inverse(blocks, multiplier)):
        error = _error(blocks, quick)
        if is_stable or error < (_GOOD_ERROR if terms > LONG_SERIES else _COLUMN_ERROR):
            return quick, error
    inverse = sampled_blocks(ColumnSolver(blocks), multiplier)
    return inverse, _error(blocks, inverse)


def sampled_blocks(solver: ColumnSolver, multiplier: ChebyshevKernel) -> Blocks:
    """Return the operator with this multiplier whose other kernels have the solver's columns."""
    blocks = solver.blocks
    # A function of a Volterra operator is one too.
    sides = [
        side
        for side, kernel in ((1, blocks.R1), (-1, blocks.R2))
        if blocks.range.finite or not kernel.is_zero
    ]
    widths = {side: _taper_width(solver, side) for side in sides}
    least = int(max((TAPER_SHARPNESS / width for width in widths.values() if width), default=0))
    nx, ns = 16 + least, 17
    while max(nx, ns) <= MAX_SIZE and nx * ns * blocks.range.functions**2 <= MAX_VALUES:
        series, (in_x, in_s) = _series(_sample(solver, nx, ns, widths), solver)
        if in_x and in_s:
            return Blocks(
                R0=multiplier, **{k: ChebyshevKernel(c, blocks.P.domain) for k, c in series.items()}
            )
        # More points in x reuse the columns, so x is settled first.
        nx, ns = (nx, max(5 * ns // 3, nx * (least > 0))) if in_x else (4 * nx // 3, ns)
    raise UnresolvedError("its kernels need too high a degree")


def _inverse_matrix(matrix: ChebyshevKernel) -> ChebyshevKernel:
    try:
        return ChebyshevKernel(np.linalg.inv(matrix.coefficients), matrix.domain)
    except np.linalg.LinAlgError:
        raise SingularError("the matrix P is singular") from None


def _taper_width(solver: ColumnSolver, side: int) -> float | None:
    """Return the gentlest taper, or None, that keeps one of the kernels small on its unused triangle."""
    for s in PROBES:
        solver.column(s)

    def is_small(width: float | None) -> bool:
        limit = (GOOD_GROWTH if width is None else TAPERED_GROWTH) * solver.size
        for s in PROBES:
            try:
                piece = solver.jump(s, _reach(s, side, width))
            except (UnresolvedError, SingularError):
                return False
            x = np.linspace(piece.start, piece.stop, 60)
            if np.abs(piece(x) * _taper(x, s, side, width)).max() > limit:
                return False
        return True

    # From the steepest taper to the gentlest, since too wide a band holds values too large to compute.
    passed = list(takewhile(is_small, TAPER_WIDTHS[::-1]))
    if len(passed) >= len(TAPER_WIDTHS) - 3 and is_small(None):
        return None
    return passed[-1] if passed else TAPER_WIDTHS[-1]


def _reach(s: float, side: int, width: float | None) -> float:
    return -side if width is None else float(np.clip(s - side * 2 * width, -1, 1))


def _taper(x: np.ndarray, s: float, side: int, width: float | None) -> np.ndarray | float:
    return 1.0 if width is None else taper(x, np.array([s]), side, width)[:, 0]


def _sample(solver: ColumnSolver, nx: int, ns: int, widths: dict[int, float | None]) -> dict[str, np.ndarray]:
    """Return the values ``[x, s, row, column]`` of all blocks but R0 at Chebyshev points."""
    m = solver.blocks.range.functions
    x, q1 = chebyshev_points(nx), []
    kernels: dict[int, list[np.ndarray]] = {side: [] for side in widths}
    for k, s in enumerate(chebyshev_points(ns)):
        report(k / ns, f"degree {ns}")
        column = solver.column(s)
        used = np.where((x < s)[:, None, None], column.before(x), column.after(x))
        q1.append(column.finite[:, :m])
        for side, width in widths.items():
            unused = (side * (x - s) < 0)[:, None, None]
            jump = solver.jump(s, _reach(s, side, width))(x)
            kernels[side].append((used[..., :m] + side * unused * jump) * _taper(x, s, side, width))
    return {
        "P": column.finite[None, None, :, m:],
        "Q1": np.array(q1)[None],
        "Q2": used[:, None, :, m:],
        "R1": np.stack(kernels[1], axis=1) if 1 in kernels else np.zeros((1, 1, m, m)),
        "R2": np.stack(kernels[-1], axis=1) if -1 in kernels else np.zeros((1, 1, m, m)),
    }


def _series(values: dict[str, np.ndarray], solver: ColumnSolver) -> tuple[dict[str, np.ndarray], list[bool]]:
    """Return the trimmed series, and whether in x and in s they have come down to their column's rounding."""
    sizes = {name: np.abs(array).max(axis=(0, 1)) for name, array in values.items()}
    sizes["R1"] = sizes["R2"] = np.maximum(sizes["R1"], sizes["R2"])
    columns = [
        np.vstack([sizes[top], sizes[bottom]]).max(axis=0) for top, bottom in (("P", "Q2"), ("Q1", "R1"))
    ]
    series, settled = {}, [True, True]
    for name, array in values.items():
        coefficients = interpolate_samples(array)
        floor = 2 * EPS * sizes[name]
        for axis in np.flatnonzero(np.array(array.shape[:2]) > 1):
            profile = np.abs(np.moveaxis(coefficients, axis, 0)).max(axis=1)
            tail, scale = (
                profile[-max(3, len(profile) // 8) :].max(axis=0),
                columns[getattr(rules.PARTS, name)[1]],
            )
            high = tail > 4 * solver.noise * scale
            # A flat second half is rounding that no single column shows.
            flat = (profile[len(profile) // 2 :].max(axis=0) <= 3 * tail) & (tail < _WORST_NOISE * scale)
            if (high & ~flat).any():
                settled[axis] = False
            elif high.any():
                solver.noise = float((tail / scale)[high].max())
            floor = np.maximum(floor, 1.5 * tail)
        series[name] = trim(coefficients, floor)
    return series, settled


def _error(blocks: Blocks, inverse: Blocks) -> float:
    """Estimate the inverse's relative error, from the residual and the rounding that could hide in it."""
    unit = engines.convert(engines.identity_blocks(blocks.range, blocks.P.domain), ChebyshevKernel)
    residual = component_sizes(rules.add(rules.compose(blocks, inverse), unit.map(lambda kernel: -kernel)))
    products = component_sizes(blocks) @ component_sizes(inverse)
    # The spectral radius is a condition number that the components' units do not change.
    condition = np.abs(np.linalg.eigvals(products)).max(initial=1)
    return float(max(EPS * condition, (residual / np.maximum(1, products / condition)).max(initial=0)))
