"""The integrators that a user may ask for by name."""

from collections.abc import Callable

from galerkin.errors import GalerkinError, MethodError
from galerkin.integrators.bdf import Bdf
from galerkin.integrators.coupled import radau
from galerkin.integrators.exponential import Diagonalized, GaussQuadrature, NotApplicable
from galerkin.integrators.problem import Problem
from galerkin.integrators.steps import Stepper
from galerkin.methods.pie.model import Model
from galerkin.methods.pie.runs import Run, Runner
from galerkin.methods.pie.search import Outcome
from galerkin.options import Options

_PAPER: dict[str, Callable[[Problem], Stepper]] = {
    "exact": Diagonalized.by_generator,
    "exact-mass": Diagonalized.by_mass,
    "gauss": GaussQuadrature,
    "bdf3": lambda problem: Bdf(problem, 3),
    "bdf4": lambda problem: Bdf(problem, 4),
}
_BDF_ORDERS = {"bdf3": 3, "bdf4": 4}
# Without dt a multistep method starts with the first number of steps, and takes at most the second.
_FIRST_STEPS, _MOST_STEPS = 200, 100_000


def check_integrator(model: Model, options: Options) -> None:
    """Refuse an integrator that does not exist, or that cannot take the model."""
    name = options.integrator
    if name is None or name == "radau":
        return
    if not isinstance(name, str) or name not in _PAPER:
        raise GalerkinError(
            f"integrator must be one of {', '.join(map(repr, ['radau', *_PAPER]))}, not {name!r}"
        )
    if model.lags or not model.pie.time_invariant:
        feature = "delays" if model.lags else "coefficients that vary in time"
        raise MethodError(f"The integrator {name!r} cannot take {feature}; use integrator='radau'.")


def chosen_run(runner: Runner, options: Options, degree: int, verify: Callable[[Run], Outcome]) -> Outcome:
    """Run the user's integrator at one degree."""
    name, tol = options.integrator, options.tol
    if name is None or name == "radau":
        return verify(runner.run(degree, tol, lambda problem: radau(problem, 16, tol), options.dt))
    try:
        if name not in _BDF_ORDERS or options.dt is not None:
            return verify(runner.run(degree, tol, _PAPER[name], options.dt))
    except NotApplicable as lack:
        raise MethodError(f"The integrator {name!r} needs {lack}; use integrator='radau'.") from None
    assert options.t_end is not None
    steps, before = float(_FIRST_STEPS), float("inf")
    while True:
        outcome = verify(runner.run(degree, tol, _PAPER[name], options.t_end / steps))
        error = outcome.estimate.error
        if error <= tol or steps >= _MOST_STEPS or before / 2 < error < 0.1:
            return outcome
        steps, before = (
            min(1.3 * steps * (error / tol) ** (1 / _BDF_ORDERS[name]), 30 * steps, _MOST_STEPS),
            error,
        )
        steps = float(int(steps))
