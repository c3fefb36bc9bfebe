"""The steps of the conversion, in order."""

from collections.abc import Iterable
from typing import Any

from opvar.support.progress import progress
from pde.conversion.arrangement import arrange
from pde.conversion.assembly import assemble
from pde.conversion.checks.posedness import well_posed
from pde.conversion.rewrites import delays
from pde.conversion.rewrites.ends import with_traces, without_poles
from pde.conversion.rewrites.fluxes import read_system
from pde.conversion.rewrites.memory import with_moment_chains
from pde.conversion.rewrites.pieces import cut
from pde.conversion.rewrites.plates import with_split_plates
from pde.conversion.rewrites.rates import first_order, with_plain_rates
from pde.conversion.rows import LinearSystem
from pde.linear import HasModel
from pde.pie import Pie


@progress("conversion")
def to_pie(system: HasModel, **options: Any) -> Pie:
    """Return the PIE of a system. The options are those of `prepared`."""
    return convert(read_system(system), **options)


def convert(rows: LinearSystem, **options: Any) -> Pie:
    """Return the PIE of rows as they were read. The options are those of `prepared`."""
    return assemble(arrange(prepared(rows, **options)))


def prepared(
    problem: LinearSystem,
    *,
    simulation: bool = False,
    cuts: Iterable[float] = (),
    t_end: float | None = None,
    rounded: bool = False,
) -> LinearSystem:
    """Rewrite the equations to first order in time, with no delays or inner points; or refuse them.

    The form for `simulation` keeps discrete delays as lags, and cuts the domain where the forcing jumps
    or bends. `cuts` are further points to cut at. Coefficients in t are checked up to `t_end`. For numbers
    and not for proofs, `rounded` drops what is far below rounding; so does the form for simulation.
    """
    return rewritten(checked(problem, t_end), simulation=simulation, cuts=cuts, rounded=rounded)


def checked(problem: LinearSystem, t_end: float | None = None) -> LinearSystem:
    """Return the rows with the conditions that they imply, unless they are ill-posed."""
    return delays.record_delays(well_posed(without_poles(with_split_plates(problem)), t_end))


def rewritten(
    problem: LinearSystem, *, simulation: bool = False, cuts: Iterable[float] = (), rounded: bool = False
) -> LinearSystem:
    """Return `checked` rows as `prepared` describes them."""
    if simulation and problem.delays:
        problem = delays.as_lags(with_moment_chains(problem))
    problem = with_plain_rates(with_traces(problem))
    problem = cut(problem, at_forcing=simulation, extra=cuts, rounded=rounded or simulation)
    return first_order(delays.as_transport(problem))
