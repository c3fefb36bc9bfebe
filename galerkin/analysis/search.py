"""The rightmost eigenvalues of a system, by raising the degree until nothing further right is in doubt."""

import itertools
from collections.abc import Iterator

import attrs
import numpy as np

from galerkin.analysis.plant import FIRST_DEGREE, Plant
from galerkin.analysis.refinement import all_eigenvalues, resolves_slow_response
from galerkin.analysis.survey import NEARLY, TOLERANCE, Mode, Score, Survey, survey
from galerkin.errors import GalerkinError
from galerkin.spectra.comparison import movements
from opvar.support.progress import report

# Dense eigenvalues take half a second at the first size, and a minute at the second.
_USUAL_SIZE, _MOST_SIZE = 800, 4000
# Up to this size a degree is passed over if it is plainly too low. Enough higher ones are then left.
_SKIPPED_SIZE = 32
# The least degree that a piece has beyond one for each eigenvalue.
_SPARE = 6
# That there are fewer eigenvalues than were asked for is believed only from this degree on.
_THOROUGH_DEGREE = 100
# However long the coefficients are, the search goes on to this multiple of its first degree.
_LEAST_RANGE = 6
# A value that grows by this factor at each rise of the degree is no eigenvalue, or belongs to a faster mode.
_RUNNING = 1.2
# Agreement near 0, in units of the plant's rate.
_NEAR_ZERO = 1e-11


@attrs.frozen(eq=False)
class LeadingModes:
    """The converged modes, values that may be eigenvalues further right, and what is wrong, if anything."""

    modes: list[Mode]
    suspects: np.ndarray
    complaint: str


def leading_modes(
    plant: Plant, k: int, *, sharp: bool = False, usual_size: int = _USUAL_SIZE, score: Score = np.real
) -> LeadingModes:
    """Find up to k modes, the highest score first. ``sharp`` refines their eigenvectors further."""
    spectra = ((n, all_eigenvalues(plant.at(n), plant.rate)) for n in _degrees(plant, k, usual_size))
    surveys: list[Survey] = []
    for (_, before), (degree, values) in itertools.pairwise(spectra):
        report(note=f"degree {degree}")
        surveys.append(survey(plant, k, (degree, _finer(degree)), values, before, score))
        if settled := not plant.functions or _is_settled(surveys, k, plant.rate):
            break
    modes = surveys[-1].modes
    if sharp and plant.functions:
        # An eigenvalue converges about twice as fast as its eigenfunction.
        again = survey(plant, k, (degree, 3 * degree), values, before, score)
        modes = again.modes if _agree(again, surveys[-1], plant.rate) else modes
    if settled:
        return LeadingModes(modes, np.empty(0), "")
    return LeadingModes(modes, _persistent(surveys), _complaint(surveys, k, score))


def _finer(degree: int) -> int:
    return degree + degree // 2


def _degrees(plant: Plant, k: int, usual_size: int) -> Iterator[int]:
    degree = max(
        round(FIRST_DEGREE * plant.longest_piece), _SPARE + k // max(plant.functions, 1), plant.detail // 2
    )
    if plant.size(_finer(_finer(degree))) > _MOST_SIZE:
        thin = "a Robin condition feeds a very thin mode at its end, so check its sign"
        raise GalerkinError(
            f"{k} eigenvalue(s) of this system need matrices of more than {_MOST_SIZE} rows",
            thin if plant.surface_degree == degree else "ask for fewer, or smooth the coefficients",
        )
    most = min(_MOST_SIZE, max(usual_size, plant.size(_LEAST_RANGE * degree)))
    while plant.size(degree) <= _SKIPPED_SIZE and not resolves_slow_response(plant.at(degree), plant.rate):
        degree = _finer(degree)
    while plant.size(degree) <= most:
        yield degree
        degree = _finer(degree)


def _is_settled(surveys: list[Survey], k: int, rate: float) -> bool:
    last = surveys[-1]
    if len(last.modes) == k and len(last.doubts) == 0:
        return last.outranked or (len(surveys) > 1 and _agree(surveys[-2], last, rate))
    if len(surveys) < 3 or not all(_agree(earlier, last, rate) for earlier in surveys[-3:-1]):
        return False
    if len(_persistent(surveys)):
        return False
    if len(last.modes) < k:
        # Only a hyperbolic system, whose discrete eigenvalues grow like the degree, can run out of true ones.
        thorough = last.degree >= _THOROUGH_DEGREE or len(last.modes) + len(last.doubts) > _USUAL_SIZE / 2
        if not (thorough and (round(_growth(surveys)) == 1 or len(last.doubts) == 0)):
            return False
    # What a discretization invents at the limit of its resolution runs off as the degree grows.
    edge = last.values.real.min(initial=np.inf) if len(last.modes) < k else -np.inf
    nearest = [
        np.abs(survey.doubts[survey.doubts.real >= edge]).min(initial=np.inf) for survey in surveys[-3:]
    ]
    return nearest[2] >= max(_RUNNING * nearest[1], _RUNNING**2 * nearest[0])


def _persistent(surveys: list[Survey]) -> np.ndarray:
    """Return the doubtful values that have stayed in place over the last three degrees."""
    last, earlier = surveys[-1].steady_doubts, surveys[max(len(surveys) - 2, 0)].steady_doubts
    return last[movements(last, earlier) <= NEARLY * np.abs(last)]


def _agree(first: Survey, second: Survey, rate: float) -> bool:
    if len(first.modes) != len(second.modes):
        return False
    return np.allclose(first.values, second.values, rtol=10 * TOLERANCE, atol=_NEAR_ZERO * rate)


def _growth(surveys: list[Survey]) -> float:
    """Return the power of the degree with which the fast eigenvalues grow."""
    first, last = surveys[max(len(surveys) - 3, 0)], surveys[-1]
    return float(np.log(last.typical / first.typical) / np.log(last.degree / first.degree))


def _complaint(surveys: list[Survey], k: int, score: Score) -> str:
    last = surveys[-1]
    best = "rightmost" if score is np.real else "smallest"
    opening = (
        f"Only {len(last.modes)} of {k} eigenvalues converged by degree {last.degree}"
        if len(last.modes) < k
        else f"These eigenvalues converged, but at degree {last.degree} they may not be the {best}"
    )
    fastest = [np.abs(each.values).max(initial=0) for each in surveys[-2:]]
    if _growth(surveys) < 0.5:
        cause = "The spectrum seems to have a continuous part or a point of accumulation"
    elif score is np.real and len(last.modes) == k and fastest[-1] > _RUNNING * fastest[0]:
        cause = (
            "The real parts keep rising with the frequency, so there may be no rightmost eigenvalue; "
            'order="size" gives the slowest modes'
        )
    else:
        cause = (
            "Others are too sensitive to rounding (strong advection does this, and u = exp(c*x)*w cures it), "
            "need a higher degree, are not smooth at a singular end (u = x^r*w cures that), or lie in a "
            "continuous spectrum or at a point of accumulation"
        )
    near = last.steady_doubts if len(last.steady_doubts) else last.doubts
    return f"{opening}. {cause}." + (f" The first value in doubt is near {near[0]:.4g}." if len(near) else "")
