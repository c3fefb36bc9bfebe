"""Why a tolerance was missed or a run had to stop, and what would mend it."""

import numpy as np

from galerkin.adaptive.data import Datum
from galerkin.methods.pie.model import Model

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
_STOPS = {
    "budget": (
        "it needs too many steps for the time and memory that one solve may take. Lower t_end, or look for "
        "a tiny dt, a very fast oscillation, noisy data or a coefficient that blows up there"
    ),
    "overflow": "the solution grows beyond the range of floating point. Lower t_end",
    "singular": (
        "the equations do not determine the solution there. Look for an equation that repeats another, "
        "or a coefficient that vanishes"
    ),
}


def why_missed(model: Model, tol: float, *, at_rounding: bool, slow: bool) -> str:
    """Return the cause and the remedy, for a search that ended above its tolerance."""
    steady = model.pie.steady
    for datum in model.data:
        if _has_singular_end(datum):
            cause = f"{datum}, is singular at an end, so polynomials converge slowly."
            return f"{cause} {'' if steady else _SINC}{_SUBTRACT}"
        if datum.noise > max(tol, 1e-14):
            return f"{datum}, is itself that noisy. Write it without cancellation, or ask for a larger tol."
    if not steady and model.timeline.singular_start:
        return f"The data are singular at t = 0. {_SINC}{_SUBTRACT}"
    if at_rounding:
        return _ROUNDING
    return (_ROUGH_STEADY if steady else _ROUGH) if slow else _COSTLY


def why_stopped(cause: str, time: float) -> str:
    """Return the message for a run that ended at ``time``."""
    return f"The solve stopped at t = {time:.6g}: {_STOPS[cause]}."


def _has_singular_end(datum: Datum) -> bool:
    if not datum.in_space:
        return False
    widths = np.diff(datum.shape.edges)
    return bool(min(widths[0], widths[-1]) < 1e-5 * widths.sum())
