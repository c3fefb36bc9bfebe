"""The system that a proof is about, and the PIEs in which one is sought."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import attrs
import sympy

from opvar import Opvar
from opvar.expressions import t, to_text, x
from pde.conversion.arrangement import arrange
from pde.conversion.assembly import assemble
from pde.conversion.fluxes import read_system
from pde.conversion.pipeline import prepared
from pde.conversion.problem import Problem, Row, Term
from pde.errors import EquationError, PdeError, UnsupportedError
from pde.pie import Pie
from pde.proofs.energy import Rewritten, in_energy_variables
from pde.proofs.estimates import Estimate
from pde.proofs.forms import unforced
from pde.proofs.plant import Plant
from pde.proofs.symmetry import wave_weights
from pde.system import System
from pde.terms import derivative_name


@attrs.frozen(eq=False)
class Realization:
    """A PIE, and in words what ``T v`` holds."""

    pie: Pie
    held: str
    weights: Opvar | None = None

    @classmethod
    def of(cls, problem: Problem) -> Realization:
        problem = prepared(unforced(problem))
        parts = arrange(problem)
        texts = (_row_text(row, parts.problem) for row in parts.left if row.terms)
        return cls(assemble(parts), ", ".join(dict.fromkeys(texts)), wave_weights(problem, len(parts.left)))

    def plant(self, inputs: Sequence[str] = (), outputs: Sequence[str] = ()) -> Plant:
        """Return the operators, with the rows weighted so that a polynomial P can give the energy."""
        own = Plant.of(self.pie, inputs, outputs)
        names = () if self.weights is None else ("T", "A", "Tw", "B")
        return attrs.evolve(
            own, **{name: self.weights @ getattr(own, name) for name in names}
        ).without_definitions()


class Subject:
    """A time-invariant System or Pie."""

    def __init__(self, system: Any, caller: str) -> None:
        self.problem: Problem | None = None
        if isinstance(system, System):
            system.require_numeric()
            self.problem = read_system(system)
            varying = any(term.coefficient.has(t) for term in self.problem.terms)
        elif isinstance(system, Pie):
            varying = not system.time_invariant
        else:
            raise EquationError(f"{caller} takes a pde.System or a Pie, not a {type(system).__name__}")
        if system.steady:
            raise UnsupportedError(f"{caller} needs a system that evolves in time, and this one has no t")
        if varying:
            raise UnsupportedError(
                f"{caller} needs coefficients that do not depend on t; replace them by constants, or simulate"
            )
        if self.problem is None and system.lags:
            raise UnsupportedError(f"{caller} needs the delays inside the PIE; pass the System")
        self.typed = Realization(system, "T v") if self.problem is None else Realization.of(self.problem)

    @cached_property
    def estimate(self) -> Estimate:
        return Estimate(Plant.of(self.typed.pie))

    def first_order(self, problem: Problem) -> Rewritten:
        """Return the problem in energy variables; what they conserve decays faster than the slowest mode."""
        decay, rate = -self.estimate.abscissa, self.estimate.rate
        rate = max(rate / 20, 2 * decay) if 0 < decay < float("inf") else rate / 2
        return in_energy_variables(problem, sympy.Rational(f"{rate:.2g}"))

    def realizations(self) -> Iterator[Realization]:
        """Yield the PIEs to try: in energy variables if there are any, and as converted."""
        if self._in_energy:
            yield self._in_energy
        yield self.typed

    @cached_property
    def _in_energy(self) -> Realization | None:
        if self.problem is None or all(term.dt < 2 for term in self.problem.terms):
            return None
        try:
            rewritten = self.first_order(unforced(self.problem))
            return Realization.of(rewritten.problem) if rewritten.meanings else None
        except PdeError:  # The typed form is still there to be tried.
            return None

    def obstacle(self, decay: float = 0.0) -> str | None:
        """Return why a search for a certificate seems hopeless, if it does."""
        mode = self.estimate.lasting_mode(decay)
        if mode is None:
            return None
        real, imaginary = (
            part if abs(part) > 1e-11 * self.estimate.rate else 0 for part in (mode.real, mode.imag)
        )
        shown = f"{real:.4g}" + f"{imaginary:+.4g}j" * bool(imaginary)
        return (
            f"no certificate was sought, as a discretization has the eigenvalue {shown}, whose real part is "
            f"not below {0 - decay:g} (an estimate, not a proof)"
        )


def _row_text(row: Row, problem: Problem) -> str:
    return to_text(sympy.Add(*(_quantity(term, problem) for term in row.terms)))


def _quantity(term: Term, problem: Problem) -> sympy.Expr:
    variable = problem.variable(term.name)
    if variable.definition:
        parts = (attrs.evolve(part, dx=part.dx + term.dx) for part in variable.definition)
        return term.coefficient * sympy.Add(*(_quantity(part, problem) for part in parts))
    name = variable.label.name
    if variable.parent and name.startswith("delay"):
        name = f"past({variable.parent})"
    name = derivative_name(name, term.dx, term.dt)
    if term.limits:
        return sympy.Symbol(f"an integral of {name}")
    if term.at not in (None, x):
        name += f"({to_text((variable.label.piece or problem.domain)[term.at != problem.domain[0]])})"
    return term.coefficient * sympy.Symbol(name)
