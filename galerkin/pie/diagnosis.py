"""Why a tolerance was missed or a run had to stop, and what would mend it."""

import numpy as np

from galerkin.pie.data import Datum
from galerkin.pie.model import Model


def why_missed(model: Model, *, at_rounding: bool, slow: bool) -> str:
    """Return the cause and the remedy, for a search that ended above its tolerance."""
    singular = [datum for datum in model.data if _has_singular_end(datum)]
    if singular:
        remedy = 'For a heat equation, method="sinc" is made for that; otherwise subtract'
        return (
            f"{singular[0].name}, {singular[0].expr!s:.60}, is singular at an end, so polynomials converge "
            f"slowly. {'Subtract' if model.pie.steady else remedy} the singular part, or ask for a larger tol."
        )
    if not model.pie.steady and model.timeline.singular_start:
        return (
            'The data are singular at t = 0. For a heat equation, method="sinc" is made for that; otherwise '
            "subtract the singular part, or ask for a larger tol."
        )
    if at_rounding:
        return (
            "Rounding errors, which growing modes and near resonances magnify, allow no more whatever the "
            "degree. Ask for a larger tol."
        )
    if not slow:
        return "The solution needs a higher degree than the search may spend time on. Set degree, or a larger tol."
    if model.pie.steady:
        return (
            "The error falls slowly with the degree: the solution is not smooth, as where a leading coefficient "
            "vanishes, or has a layer too thin to resolve. Ask for a larger tol, or set degree."
        )
    return (
        "The error falls slowly with the degree, so the solution is not smooth. Waves and beams, unlike heat, "
        "carry on any kink or jump in the data and any mismatch between initial and boundary data. Smooth the "
        "data, set degree, or ask for a larger tol. If the singularity sits at an end of a heat problem, try "
        'method="sinc".'
    )


def why_stopped(cause: str, time: float) -> str:
    """Return the message for a run that ended at ``time``."""
    reasons = {
        "budget": (
            "it needs too many steps for the time and memory that one solve may take. Lower t_end, or look for "
            "a very fast oscillation, noisy data or a coefficient that blows up there"
        ),
        "overflow": "the solution grows beyond the range of floating point. Lower t_end",
        "singular": (
            "the equations do not determine the solution there. Look for an equation that repeats another, "
            "or a coefficient that vanishes"
        ),
    }
    return f"The solve stopped at t = {time:.6g}: {reasons[cause]}."


def _has_singular_end(datum: Datum) -> bool:
    if not datum.in_space:
        return False
    widths = np.diff(datum.shape.edges)
    return bool(min(widths[0], widths[-1]) < 1e-5 * widths.sum())
