"""A finite-dimensional model of a system, for SciPy and python-control."""

from typing import TYPE_CHECKING

import numpy as np
import scipy.linalg

from galerkin.analysis.level import Level
from galerkin.analysis.plant import MARGINAL, RIGID, SLOW, Plant, coordinate_norms
from galerkin.analysis.ports import Names, PortMatrices, Ports
from galerkin.analysis.realization import Realization, realize
from galerkin.analysis.refinement import all_eigenvalues
from galerkin.analysis.samples import frequency_grid, sampled_response
from galerkin.analysis.search import leading_modes
from galerkin.analysis.survey import NEARLY
from galerkin.arguments import whole_number
from galerkin.errors import GalerkinError, warn_inaccurate
from galerkin.integrators.factorization import dense
from galerkin.spectra.comparison import movements
from opvar.support.progress import progress
from pde.pie import Pie
from pde.system import System

if TYPE_CHECKING:
    from galerkin.analysis.lti import StateSpaceModel

# Dense Schur forms of this size take about a minute.
_MOST_STATES = 3000
# For a reduced model the degree is doubled, up to this size, until the truncation is the main error.
_REFINED_STATES = 300
# It stops sooner once a doubling leaves more than this share of the error bound.
_PROGRESS = 0.9
# An error below this share of the gain is rounding.
_ROUNDING = 1e-10
# At a slow frequency, a relative error past the first gives a warning, and past the second a refusal.
_INACCURATE, _USELESS = 1e-6, 0.05
# That error is relative to the gain, or to this share of what the state could give if the gain is less.
_LEAST_GAIN = 1e-3
# Beyond the degree a state only bends to meet its boundary conditions, and has this weight in the norm.
_BENDING = 1e-4
# The most unstable poles that are compared with the system's, and the usual size for that search.
_MOST_COMPARED, _SEARCH_SIZE = 50, 250


def state_space(
    system: System | Pie,
    degree: int = 32,
    *,
    inputs: Names = None,
    outputs: Names = None,
    order: int | None = None,
) -> "StateSpaceModel":
    """Return a ``scipy.signal.StateSpace`` from the inputs to the outputs, with polynomials of this degree.

    The Euclidean norm of its state approximates the L2 norm of the system's states, together with their
    momenta and delayed values. A signal that depends on x counts as its coordinates in the orthonormal
    Legendre polynomials up to ``degree``. A system without outputs has its states as outputs. ``inputs`` and
    ``outputs`` choose and order the signals by name. Forcing and initial data play no part.

    With ``order``, balanced truncation leaves at most that many states, among them every mode that does not
    decay. ``.error_bound`` then bounds the 2-norm of the difference from the system's transfer function.
    """
    with progress("state space"):
        plant = Plant.of(system, "state_space")
        degree = whole_number("degree", degree, 1, (_MOST_STATES - plant.finite) // max(plant.functions, 1))
        ports = Ports.of(plant, inputs, outputs, degree)
        if not plant.pie.layout.outputs:
            ports = Ports(ports.inputs, tuple(enumerate(plant.pie.layout.states)), degree)
        if order is None:
            model, complaints = _full_model(plant, ports, degree)
        else:
            model, complaints = _reduced_model(plant, ports, whole_number("order", order, 1, _MOST_STATES))
    for complaint in filter(None, complaints):
        warn_inaccurate(complaint, stacklevel=2)
    return model


def _full_model(plant: Plant, ports: Ports, degree: int) -> tuple["StateSpaceModel", list[str]]:
    # These import scipy.signal, which is slow, and which nothing else needs.
    from galerkin.analysis.lti import StateSpaceModel
    from galerkin.analysis.rolloff import rolled_off

    level = plant.at(degree)
    given = ports.matrices(plant.matrices(degree))
    plain = realize(level, given.Mw, given.B, plant.rate)
    for own_units in (False, True):
        model = plain.normed_by(_norm_rows(plant, level, own_units))
        gain, errors = _compared(model, level, given, plant.rate)
        if errors.max(initial=0) <= 10 * _compared(plain, level, given, plant.rate)[1].max(initial=_ROUNDING):
            break
    inaccurate = _inaccuracy(errors, ports)
    model, unstable = _without_invented_growth(model, plant, degree)
    # What rounding leaves of a zero feedthrough would make the H2 norm infinite.
    D = given.D + given.C @ model.direct
    D[np.abs(D) <= _ROUNDING * gain] = 0
    C, D = rolled_off(model, given.C @ model.basis, D, plant, ports, degree, gain)
    return StateSpaceModel(model.A, model.B, C, D), [inaccurate, unstable]


def _reduced_model(plant: Plant, ports: Ports, order: int) -> tuple["StateSpaceModel", list[str]]:
    from galerkin.analysis.truncation import distance, slow_part, truncated

    if not ports.inputs:
        raise GalerkinError("a reduced model needs an input", 'declare one in the System, as inputs=["w"]')
    degree = ports.degree
    tried: list[tuple[tuple[bool, float], StateSpaceModel, list[str]]] = []
    while True:
        full, complaints = _full_model(plant, ports, degree)
        poles, candidates = full.poles, [truncated(full, order, plant.rate)]
        # The resonances that the full model lacks are those of a higher degree.
        finer = all_eigenvalues(
            plant.at(2 * degree if plant.size(degree) <= _REFINED_STATES else degree + 2), plant.rate
        )
        # An unresolved wave may have a far higher peak than any true one, and would take up states.
        reach = np.abs(poles[movements(poles, finer) > NEARLY * (np.abs(poles) + plant.rate)]).min(
            initial=np.inf
        )
        if np.abs(poles).min(initial=np.inf) < reach < np.inf:
            candidates.append(truncated(slow_part(full, (1 - NEARLY) * reach), order, plant.rate))
        peaks = [
            finer[np.abs(finer) <= 4 * np.abs(poles).max(initial=0)],
            *(each.poles for each in candidates),
        ]
        gain = np.abs(full.freqresp([SLOW.imag * plant.rate])[1]).reshape(full.D.shape)
        samples = sampled_response(plant, ports, degree, frequency_grid(plant, np.concatenate(peaks)), gain)
        bound, model = min(((distance(each, samples), each) for each in candidates), key=lambda pair: pair[0])
        stalled = bool(tried) and bound > _PROGRESS * tried[-1][0][1]
        tried.append(((any(complaints), bound), model, complaints))
        accurate = stalled or distance(full, samples) <= max(bound / 4, MARGINAL * gain.max())
        if (
            (accurate and not any(complaints))
            or not plant.functions
            or plant.size(2 * degree) > _REFINED_STATES
        ):
            break
        degree *= 2
    (_, bound), model, complaints = min(tried, key=lambda attempt: attempt[0])
    model.error_bound = bound
    unbounded = "The gain grows with the frequency, so no model has a finite error bound."
    return model, [*complaints, unbounded * (model.error_bound == np.inf)]


def _norm_rows(plant: Plant, level: Level, own_units: bool) -> np.ndarray:
    """Return the map from the unknowns to orthonormal coordinates of the states, typed and added.

    With ``own_units`` the added ones are scaled to the size of the typed: a velocity 1e9 times its
    displacement leaves nothing of the latter after rounding.
    """
    matrices, layout = plant.matrices(level.degree), plant.pie.layout
    rows = []
    for state, index in zip(layout.states, matrices.readout.index, strict=False):
        weights = coordinate_norms(state, len(index) - 1)
        weights[matrices.degree + 1 :] *= _BENDING
        rows.append(weights[:, None] * dense(matrices.readout.matrix[index])[:, : matrices.size])
    scales = matrices.left.scales
    differentiated = dense(level.M) / (
        scales[min(plant.finite, len(scales) - 1)] if own_units else scales[:, None]
    )
    for entry in _added_entries(plant):
        index = matrices.left.index[entry]
        rows.append(
            coordinate_norms(layout.fundamental[entry], len(index) - 1)[:, None] * differentiated[index]
        )
    return np.vstack(rows)


def _added_entries(plant: Plant) -> list[int]:
    """Return the rows of the PIE that belong to no typed state: momenta, delay lines, boundary values."""
    layout = plant.pie.layout
    finite = {state.name for state in layout.states if state.piece is None}
    columns = [i for i, entry in enumerate(layout.fundamental[: plant.finite]) if entry.name in finite]
    rows = np.arange(plant.finite)
    if columns:
        factors = dense(plant.at(2).M[: plant.finite, : plant.finite])[:, columns]
        rows = scipy.linalg.qr(factors.T, pivoting=True)[2][np.linalg.matrix_rank(factors != 0) :]
    typed_functions = len(layout.states) - len(finite)
    return [*rows, *range(plant.finite + typed_functions, len(layout.fundamental))]


def _compared(model: Realization, level: Level, given: PortMatrices, rate: float) -> tuple[np.ndarray, ...]:
    """Return the size of the pencil's response at a slow frequency, and the model's relative errors there."""
    s = rate * SLOW
    state = level.shifted.factor(s, -1.0)((given.B - s * given.Mw).T.copy()).T
    modelled = model.basis @ np.linalg.solve(s * np.eye(len(model.A)) - model.A, model.B) + model.direct
    gain = np.abs(given.C @ state + given.D)
    scale = gain + _LEAST_GAIN * np.abs(given.C).max(axis=1)[:, None] * np.abs(state).max(axis=0)
    return gain, np.abs(given.C @ (modelled - state)) / np.where(scale > 0, scale, 1)


def _inaccuracy(errors: np.ndarray, ports: Ports) -> str:
    """Return a warning if the model is slightly off at slow frequencies; refuse if it is far off."""
    if errors.max(initial=0) <= _INACCURATE:
        return ""
    row, column = np.unravel_index(errors.argmax(), errors.shape)
    path = f"from {ports.labels(ports.inputs)[column]} to {ports.labels(ports.outputs)[row]}"
    if errors.max() > _USELESS:
        raise GalerkinError(
            f"no state-space model of this degree has the response {path}: it needs the input's "
            "derivative, or the degree is too high for rounding",
            "make the input a state, as in z_t(t) = w(t), or use transfer_function",
        )
    return (
        f"The model's response {path} is off by {errors.max():.0e} at slow frequencies: it depends "
        "slightly on the input's derivative, or the degree is too high for rounding."
    )


def _without_invented_growth(model: Realization, plant: Plant, degree: int) -> tuple[Realization, str]:
    """Mirror the unstable poles that are faster than any that the system has, and warn of missing ones."""
    poles = model.poles
    if not plant.functions:
        return model, ""
    growing = int(np.sum(_grows(poles, plant.rate)))
    found = leading_modes(plant, min(growing, _MOST_COMPARED) + 2, usual_size=_SEARCH_SIZE)
    known = np.array([*(mode.value for mode in found.modes), *found.suspects], complex)
    true = known[_grows(known, plant.rate)]
    complete = len(true) < len(known) or not (found.complaint or len(true))
    limit = 2 * np.abs(true).max(initial=RIGID * plant.rate) if complete else np.inf
    model = model.mirrored((poles.real > 0) & (np.abs(poles) > limit))
    kept = int(np.sum(_grows(model.poles, plant.rate)))
    certain = sum(bool(_grows(mode.value, plant.rate)) for mode in found.modes)
    if kept < certain or (complete and kept > len(true)):
        return model, (
            f"At degree {degree} the model has {kept} unstable mode(s), but the system has "
            f"{'' if complete else 'at least '}{certain}. Raise the degree."
        )
    return model, ""


def _grows(values: np.ndarray | complex, rate: float) -> np.ndarray:
    # Rounding splits a double rigid mode into a pair of tiny ones, which do not count.
    return (np.real(values) > MARGINAL * np.abs(values)) & (np.abs(values) > RIGID * rate)
