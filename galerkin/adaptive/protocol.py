"""What a method gives the refinement loop, and what it gets back.

A method is a package with two functions. ``prepare(system)`` reads the system or raises `UnsupportedError`.
``discretize(prepared, options, *, ...)`` returns a `Discretization`; its keywords are the method's options.
"""

import enum
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Generic, TypeVar

import attrs

from galerkin.adaptive.estimate import Comparison, ErrorEstimate, compare_fields
from galerkin.errors import GalerkinError
from galerkin.fields import Field

# A refinement that leaves more than this share of the difference has gained next to nothing.
STALLED_RATE = 0.3


@attrs.frozen(eq=False, kw_only=True)
class Run:
    """The solution at one resolution. A method may add attributes in a subclass.

    Attributes:
        resolution: what `Discretization.run` was given: a degree, a tuple, a mesh or a tolerance.
        degree, fields, details: those of the Solution.
        work: in seconds, as `opvar.support.budget` counts them.
        resolved: whether the last coefficients show that a finer resolution cannot help.
        unseen: an error that no comparison shows but refinement lowers, as from a feature between nodes.
        floor: an error that no comparison shows and no refinement lowers, as from noisy data.
        stopped: why it ended early, where the part until then is still to be compared, as at a blow-up.
    """

    resolution: Any
    degree: int | tuple[int, ...]
    fields: Mapping[str, Field] = attrs.field(factory=dict)
    details: Mapping[str, Any] = attrs.field(factory=dict)
    work: float = 0.0
    resolved: bool = False
    unseen: float = 0.0
    floor: float = 0.0
    stopped: "RunStopped | None" = None


class RunStopped(GalerkinError):
    """A run could not be finished. `run` is its part until `time`, if there is any."""

    def __init__(
        self,
        cause: str,
        remedy: str = "",
        *,
        time: float | None = None,
        run: Run | None = None,
        over_budget: bool = False,
    ) -> None:
        super().__init__(cause, remedy)
        self.time, self.run, self.over_budget = time, run, over_budget


class StopReason(enum.Enum):
    """Why the refinement ended. The value is the usual advice where the tolerance is then not met."""

    CONVERGED = "The data are themselves that inexact. Ask for a larger tol."
    ROUNDING = "Rounding errors, which growth or resonance magnifies, allow no more. Ask for a larger tol."
    BUDGET = "A finer resolution would take more work than the search may spend. Set degree, or a larger tol."
    LIMIT = "The finest resolution of this method is not enough. Ask for a larger tol."
    FIXED = "Raise degree, or leave it out."
    STOPPED = "The run ended early."


RunType = TypeVar("RunType", bound=Run)


@attrs.frozen(eq=False)
class Result(Generic[RunType]):
    """A run with its error. `reason` is None while the refinement goes on."""

    run: RunType
    estimate: ErrorEstimate
    reason: StopReason | None = None


@attrs.define(eq=False, kw_only=True, slots=False)
class Discretization(Generic[RunType]):
    """A problem that can be run at any resolution. Only `run` has no default; the defaults take a degree.

    Attributes:
        first: the resolution to begin with.
        fixed: whether the user chose it, so that it is only checked against another.
        budget: the seconds of work that all runs together may take.
        patience: the same, while the rate of convergence puts the tolerance out of reach.
        least_share: the finer run's error counts as at least this share of its difference to the coarser.
        layer_shares: the share of the time that layers may take while work is cheap, and at most.
    """

    first: Any = 16
    fixed: bool = False
    budget: float = 40.0
    patience: float = 2.0
    least_share: float = 1.0
    layer_shares: tuple[float, float] = (2e-4, 5e-2)

    def run(self, resolution: Any) -> RunType:
        """Solve at one resolution, or raise `RunStopped`."""
        raise NotImplementedError

    def finer(self, run: RunType, history: Sequence[Result[RunType]]) -> Any:
        """Return the resolution after `run`, or None. `history` begins with the second run."""
        return finer_degree(run.resolution) if run.resolution < 1000 else None

    def references(self, run: RunType) -> Iterator[Any]:
        """Yield resolutions against which to check a run that stands alone. The first that runs is used."""
        yield finer_degree(run.resolution)
        yield coarser_degree(run.resolution)

    def fallback(self, resolution: Any, stopped: RunStopped) -> Any:
        """Return another resolution to begin with, after the run at this one has stopped, or None."""
        return None

    def compare(self, run: RunType, other: RunType) -> Comparison:
        """Return how far `other` is from `run`, which is the one that may be returned."""
        return compare_fields(run.fields, other.fields)

    def at_rounding(self, history: Sequence[Result[RunType]]) -> bool:
        """Whether the differences are magnified rounding, which refinement does not lower."""
        stalled = history[-1].estimate.rate > STALLED_RATE
        return stalled and all(self.is_converged(each.run) for each in history[-2:])

    def is_worth_more(self) -> bool:
        """Whether to go on past the patience, as where slow convergence has no known cause."""
        return False

    def is_converged(self, run: RunType) -> bool:
        """Whether the run itself shows that a finer resolution cannot help."""
        return run.resolved

    def explain(self, result: Result[RunType]) -> str:
        """Return the cause and the remedy for a result that misses the tolerance, or raise if it is void."""
        assert result.reason is not None
        return result.reason.value

    def publish(
        self, run: RunType, estimate: ErrorEstimate | None
    ) -> tuple[Mapping[str, Field], Mapping[str, Any]]:
        """Return the fields and the details of the Solution. `estimate` is None for a run that stopped."""
        if estimate is None or not estimate.layers:
            return run.fields, run.details
        return {n: attrs.evolve(f, rough_times=estimate.layers) for n, f in run.fields.items()}, run.details


def finer_degree(degree: int) -> int:
    """Return a degree high enough for the difference of the two runs to show the error at the given one."""
    return degree + max(8, degree // 2)


def coarser_degree(degree: int) -> int:
    """Return the degree of which the given one is about the next finer."""
    return max(2 * degree // 3, 1)
