"""The steps of the conversion, in order."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from opvar.expressions import x
from pde.conversion import delays, posedness
from pde.conversion.arrangement import arrange
from pde.conversion.assembly import assemble
from pde.conversion.counting import completed
from pde.conversion.ends import with_traces, without_poles
from pde.conversion.pieces import cut
from pde.conversion.pivots import refuse_dependent
from pde.conversion.problem import Problem
from pde.conversion.rates import first_order, with_plain_rates
from pde.conversion.reading import Declarations, read_problem
from pde.errors import IllPosedError, UnsupportedError
from pde.linear import LinearForm, linear_form
from pde.pie import Pie

if TYPE_CHECKING:
    from pde.system import System


def to_pie(
    system: "System", *, simulation: bool = False, cuts: Iterable[float] = (), t_end: float | None = None
) -> Pie:
    """Return the PIE of a system. The options are those of `prepared`."""
    declared = declarations_of(system)
    return assemble(
        arrange(prepared(linear_form(system), declared, simulation=simulation, cuts=cuts, t_end=t_end))
    )


def convert(form: LinearForm, declared: Declarations) -> Pie:
    """Return the PIE of linear equations that no System holds."""
    return assemble(arrange(prepared(form, declared)))


def declarations_of(system: "System") -> Declarations:
    if system.space.keys() - {x}:
        raise UnsupportedError(
            f"a PIE has the one space variable x, not {', '.join(map(str, system.space))}; "
            'solve with method="fractional"'
        )
    return Declarations(system.space.get(x), system.states, system.inputs, system.initial, system.history)


def prepared(
    form: LinearForm,
    declared: Declarations,
    *,
    simulation: bool = False,
    cuts: Iterable[float] = (),
    t_end: float | None = None,
) -> Problem:
    """Rewrite the equations to first order in time, with no delays or inner points; or refuse them.

    The form for `simulation` keeps discrete delays as lags, and cuts the domain where the forcing jumps
    or bends. `cuts` are further points to cut at. Coefficients in t are checked up to `t_end`.
    """
    problem = delays.noted(_checked(without_poles(read_problem(form, declared)), t_end))
    if simulation and problem.delays:
        problem = delays.as_lags(problem)
    problem = with_plain_rates(with_traces(problem))
    problem = cut(problem, at_forcing=simulation, extra=cuts)
    return first_order(delays.as_transport(problem))


def _checked(problem: Problem, t_end: float | None) -> Problem:
    """Return the problem with the conditions that it implies, if it is not known to be ill-posed."""
    modes_by_time = posedness.entering_modes(problem, t_end)
    for modes in modes_by_time[:1]:
        posedness.refuse_turning_flow(problem, modes)
    complete = completed(problem)
    for modes in modes_by_time:
        try:
            posedness.check_conditions(problem, modes)
        except IllPosedError:
            refuse_dependent(cut(with_traces(problem), at_forcing=False))  # the plainer cause, if it is one
            raise
    return complete
