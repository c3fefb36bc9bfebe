"""Why a tolerance was missed, and what would mend it."""

import numpy as np

from galerkin.adaptive.data import SINGULAR_WIDTH, KnownFunction
from galerkin.methods.pie.model import PieModel

_SINC = 'For a heat equation, method="sinc" is made for that. '
_SUBTRACT = "Subtract the singular part, or ask for a larger tol."
_ROUNDING = (
    "Rounding errors, which growing modes, near resonances and derivatives of delayed values magnify, allow "
    "no more whatever the degree. Ask for a larger tol."
)
_COSTLY = "The solution needs a higher degree than the search has time for. Set degree, or a larger tol."
_ROUGH_STEADY = (
    "The error falls slowly with the degree: the solution is not smooth, as where a leading coefficient "
    "vanishes, or has a layer too thin to resolve. Ask for a larger tol, or set degree."
)
_ROUGH = (
    "The error falls slowly with the degree, so the solution is not smooth. Waves and beams, unlike heat, "
    "carry on any kink or jump in the data and any mismatch between initial and boundary data; a source with "
    "a moving edge is rough too. Smooth the data, set degree, or ask for a larger tol. If a heat problem is "
    'singular at an end, try method="sinc".'
)


def why_missed(model: PieModel, tol: float, *, at_rounding: bool, slow: bool) -> str:
    """Return the cause and the remedy, for a search that ended above its tolerance."""
    steady = model.pie.steady
    for datum in model.data:
        if _has_singular_end(datum):
            cause = f"{datum}, is singular at an end, so polynomials converge slowly."
            return f"{cause} {'' if steady else _SINC}{_SUBTRACT}"
        if datum.noise > max(tol / 100, 1e-14):
            return f"{datum}, is itself that noisy. Write it without cancellation, or ask for a larger tol."
    if not steady and model.timeline.singular_start:
        return f"The data are singular at t = 0. {_SINC}{_SUBTRACT}"
    if at_rounding:
        return _ROUNDING
    return (_ROUGH_STEADY if steady else _ROUGH) if slow else _COSTLY


def _has_singular_end(datum: KnownFunction) -> bool:
    if not datum.in_space:
        return False
    widths = np.diff(datum.shape.edges)
    return bool(min(widths[0], widths[-1]) < SINGULAR_WIDTH * widths.sum())
