"""What the method takes, and its options."""

import math

from galerkin.adaptive.protocol import Discretization
from galerkin.box.equations import BoxProblem
from galerkin.box.systems import with_inputs, without_windows
from galerkin.errors import GalerkinError, MethodError
from galerkin.methods.tensor.evolution import Evolution
from galerkin.methods.tensor.steady import SteadyTensor
from galerkin.options import Options, refuse_stepping
from pde.box.posedness import check_posed
from pde.box.reading import read_box
from pde.box.rows import BoxSystem
from pde.errors import UnsupportedError
from pde.system import System


def prepare(system: System) -> BoxSystem:
    """Read a linear system in several space variables, or in one with a delayed field."""
    if not system.on_box:
        raise UnsupportedError("it is for systems in several space variables")
    try:
        form = system.linear_form
    except UnsupportedError as error:
        raise UnsupportedError(
            error.cause,
            "on a box the equations must be linear, and a coefficient inside a derivative may not jump: "
            "smooth it, as by tanh",
        ) from None
    box = read_box(system, form)
    for row in [*box.rows, *box.readouts.values()]:
        for term in row.terms:
            if term.lag != 0 and term.dt and term.name in box.states:
                raise UnsupportedError(
                    f"{term} in {row} is a delayed time derivative", "give the derivative a state of its own"
                )
    return box


def discretize(box: BoxSystem, options: Options) -> Discretization:
    """Solve on the box. The method has no options of its own."""
    if options.t_end == math.inf:
        raise MethodError(
            'The method "tensor" needs a finite t_end',
            'only method="sinc" covers all t > 0, for a heat equation in one space variable',
        )
    problem = BoxProblem(with_inputs(without_windows(box), options.signals), options.t_end)
    shown = [*box.states, *box.readouts]
    if box.steady:
        refuse_stepping(options)
        return SteadyTensor(problem, shown, options)
    if options.integrator not in (None, "radau"):
        raise GalerkinError(
            f'the method "tensor" has only the integrator "radau", not {options.integrator!r}', "leave it out"
        )
    if problem.varying:
        check_posed(box, options.t_end)
    return Evolution(problem, shown, options)
