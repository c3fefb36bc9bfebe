"""What a design returns."""

from __future__ import annotations

import math
import os
from typing import Any

import attrs
import sympy

from opvar import Opvar
from opvar.display.styles import LATEX
from pde.designs.controllers import Regulator
from pde.designs.files import DESIGN_FILE, Record, design_data
from pde.display import equation_lines
from pde.errors import PdeError
from pde.proofs.display import number_latex, text_latex
from pde.proofs.results import Bound, Result
from pde.system import System

# A design is far from the optimum past this many slacks, and at least this share.
_FAR_SLACKS, _FAR = 3, 0.01


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Design(Bound):
    """A `law`, the `closed_loop` that it gives, and the proofs of that loop's norm and `stability`.

    `optimum` is the least norm that any law can give, by a discretization and so not proved. `gain` is the
    law as an operator, from the `sources` to the `targets`. Output feedback has a `controller`. An observer
    has an `estimator`, which is `combined` with the plant, and its closed loop is the system of the errors.
    """

    optimum: float = math.inf
    law: str = ""
    closed_loop: System | None = None
    stability: Result | None = None
    gain: Opvar | None = None
    sources: tuple[str, ...] = ()
    targets: tuple[str, ...] = ()
    controller: System | None = None
    estimator: System | None = None
    combined: System | None = None
    _record: Record | None = None

    def to_data(self) -> dict[str, Any]:
        if self._record is None or self.stability is None or not self.certified:
            raise PdeError(f"there is no certified design to save: {self.reason}")
        return design_data(self._record, self.stability, Result(reason="", certificate=self.certificate))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plant, the law and both proofs as a JSON file, for `pde.load` and `pde.verify`."""
        DESIGN_FILE.save(self.to_data(), path)

    def latex(self) -> str:
        """Return the law and what is proved of it, as LaTeX for math mode."""
        if (system := self.estimator or self.closed_loop) is None or not self.certified:
            return text_latex(repr(self))
        equations = {equation.text: equation for equation in (*system.interior, *system.pointwise)}
        law = equation_lines([equations[line] for line in self.law.splitlines()], LATEX)
        bound = number_latex(sympy.Rational(f"{self.value:.12g}"))
        return LATEX.lines(rf"{text_latex(self.quantity)} \le {bound}", law)


def proved_design(record: Record, stability: Result, bound: Any) -> Design:
    """Return the design with the results of its two proofs. There is no `bound` without stability."""
    task, gain = record.task, record.gain
    sources, targets = (tuple(entry.name for entry in side) for side in (gain.sources, gain.targets))
    design = Design(
        quantity=task.quantity,
        reason=f"for the closed loop {(bound if stability else stability).reason}",
        optimum=record.optimum,
        stability=stability if stability else None,
        gain=gain.operator(task.rows.domain),
        sources=sources,
        targets=targets,
        record=record,
        **record.systems,
    )
    if not (stability and bound):
        return design
    value, estimate = bound.value, bound.estimate
    if isinstance(task, Regulator):
        value, estimate = math.nextafter(value**2, math.inf), estimate and estimate**2
    optimum = min(record.optimum, value)
    reason = _verdict(value, optimum, record.slack)
    return attrs.evolve(
        design, certificate=bound.certificate, value=value, estimate=estimate, optimum=optimum, reason=reason
    )


def _verdict(value: float, optimum: float, slack: float) -> str:
    if not optimum:
        return (
            "the loop is stable, but far from the optimum 0, which takes infinite gains; give each control a "
            "cost and each measurement a noise"
        )
    excess = value / optimum - 1
    far = "far from the optimum: " * (excess > max(_FAR_SLACKS * slack, _FAR))
    percent = f"{100 * excess:.2g}" if excess < 0.1 else f"{100 * excess:.0f}"
    return f"the loop is stable, and {far}{percent}% above the least possible, {optimum:.4g}"
