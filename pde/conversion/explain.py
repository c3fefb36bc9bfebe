"""The conversion step by step, read off the operators that carry it out."""

from collections.abc import Sequence
from functools import partial

import sympy

from opvar.display import integrals
from opvar.display.derivation import Derivation, Step
from opvar.display.styles import Style
from opvar.expressions import s, x
from opvar.operators import Opvar
from opvar.rules import NAMES
from pde import pie_display
from pde.conversion.arrangement import Arrangement, arrange
from pde.conversion.assembly import assemble
from pde.conversion.operators import Axis
from pde.conversion.pipeline import prepared
from pde.conversion.rewrites.fluxes import read_system
from pde.conversion.rows import LinearSystem, Probe, Row
from pde.conversion.taylor import eliminate, taylor
from pde.display import equation_lines
from pde.errors import PdeError
from pde.pie import Pie
from pde.system import System
from pde.terms import derivative_name


def explain_conversion(system: System) -> Derivation:
    """Derive the PIE of a system: Taylor's formula, the boundary conditions, and the kernels they give.

    >>> heat = System("u_t = u_xx; u(0, t) = 0; u_x(1, t) = 0", domain=(0, 1))
    >>> print(explain_conversion(heat).steps[4].text[1])
    c2(t) = -∫_0^1 v(s, t) ds
    """
    if not isinstance(system, System):
        raise PdeError(f"a conversion is derived from a System, not from a {type(system).__name__}")
    parts = arrange(prepared(read_system(system)))
    pie = assemble(parts)
    writer = _Writer(parts, pie)
    steps = [Step.of("The system.", partial(equation_lines, (*system.interior, *system.pointwise)))]
    typed = len(system.interior) + len(system.pointwise) + len(system.outputs)
    if len(parts.system.rows) > typed or system.model.intervals:
        steps.append(Step.of(_rewriting(parts.system), writer.rewritten))
    if parts.basis.solved or any(label.order for label in pie.layout.fundamental):
        steps.append(Step.of(_choice(parts), writer.unknowns))
        steps.append(Step.of("Taylor's formula gives every quantity in the equations.", writer.taylor))
    if parts.basis.solved:
        steps.append(Step.of("Put these into the conditions. `B_T` is the matrix on `c`.", writer.conditions))
        steps.append(Step.of("`B_T` is invertible. Solve for `c`.", writer.constants))
        steps.append(
            Step.of("Put `c` back. Any `v` now gives states that meet the conditions.", writer.probes)
        )
    steps.append(Step.of("Put these into the equations, and read off the kernels.", partial(_kernels, pie)))
    steps.append(Step.of("The PIE. It has no boundary conditions.", partial(pie_display.pie_lines, pie)))
    return Derivation("From the system to its partial integral equation", steps, pie)


def _rewriting(problem: LinearSystem) -> str:
    states = problem.states.values()
    changes = {
        "a momentum `p` lowers the order in time": any(state.definition for state in states),
        "a transport state carries each delay": bool(problem.delays),
        "each piece of the domain has its own states, stretched over the whole of it": any(
            state.label.piece not in (None, problem.domain) for state in states
        ),
    }
    reasons = [reason for reason, applies in changes.items() if applies]
    return f"Rewrite it: {', and '.join(reasons) or 'add what the equations imply at single points'}."


def _choice(parts: Arrangement) -> str:
    title = "The fundamental state `v` holds the highest derivatives, and `c` the constants to eliminate."
    if parts.basis.shifts:
        title += " The conditions alone would leave some constants free, so those are added into `v`."
    return title


def _kernels(pie: Pie, style: Style) -> list[str]:
    lines = []
    for owner, operator in (("T", pie.T), ("A", pie.A)):
        for name in NAMES:
            kernel = getattr(operator, name)
            if entries := integrals.shown_entries(kernel, name, owner):
                table = [
                    [style.formula(entries.get((i, j), sympy.S.Zero)) for j in range(kernel.shape[1])]
                    for i in range(kernel.shape[0])
                ]
                value = table[0][0] if kernel.shape == (1, 1) else style.matrix(table)
                lines.append(f"{style.block(owner, name)} = {value}")
    return lines


class _Writer:
    """Writes the operators of the elimination with the names of the system."""

    def __init__(self, parts: Arrangement, pie: Pie) -> None:
        self.parts, self.pie, self.basis = parts, pie, parts.basis
        self.elimination = eliminate(self.basis)
        self.time = not pie.steady
        self.names: dict[Probe, str] = {
            probe: name
            for group, names in zip(self.basis.groups, pie_display.source_names(pie), strict=True)
            for probe, name in zip(group, names, strict=True)
        }
        self.names |= {probe: f"c{index}" for index, probe in enumerate(self.basis.solved, 1)}

    def rewritten(self, style: Style) -> list[str]:
        problem = self.parts.system
        return [f"{self._row(row, style)} = 0" for row in (*problem.interior, *problem.pointwise)]

    def unknowns(self, style: Style) -> list[str]:
        constants = [f"{self._named(c, style)} = {self._probe(c, style)}" for c in self.basis.solved]
        return pie_display.legend(self.pie, style) + constants

    def taylor(self, style: Style) -> list[str]:
        columns = (*self.basis.solved, *self.basis.free)
        return self._probe_lines(taylor(self.basis, columns), columns, style)

    def conditions(self, style: Style) -> list[str]:
        B_T = self.elimination.B_T
        on_constants = self._sums(B_T, self.basis.solved, style)
        on_rest = self._sums(self.elimination.Q, self.basis.free, style)
        sums = [[side for side in sides if side != "0"] for sides in zip(on_constants, on_rest, strict=True)]
        matrix = [[style.formula(entry) for entry in row] for row in B_T.P.to_sympy().tolist()]
        return [*(f"{style.sum(sides)} = 0" for sides in sums), f"B_T = {style.matrix(matrix)}"]

    def constants(self, style: Style) -> list[str]:
        values = self._sums(self.elimination.constants, self.basis.free, style)
        return [
            f"{self._named(c, style)} = {value}" for c, value in zip(self.basis.solved, values, strict=True)
        ]

    def probes(self, style: Style) -> list[str]:
        return self._probe_lines(self.elimination.probes, self.basis.free, style, only_functions=True)

    def _probe_lines(
        self, operator: Opvar, columns: Sequence[Probe], style: Style, *, only_functions: bool = False
    ) -> list[str]:
        pairs = zip(self.basis.probe_axis.keys, self._sums(operator, columns, style), strict=True)
        wanted = [
            (probe, value)
            for probe, value in pairs
            if probe[0] in self.parts.system.functions and (probe[2] == x or not only_functions)
        ]
        wanted.sort(key=lambda pair: (pair[0][2] != x, pair[0][1]))
        sides = [(self._probe(probe, style), value) for probe, value in wanted]
        return [f"{shown} = {value}" for shown, value in sides if shown != value]

    def _sums(self, operator: Opvar, columns: Sequence[Probe], style: Style) -> list[str]:
        names = [self.names[column] for column in Axis.of_probes(columns).keys]
        return pie_display.operator_rows(operator, names, style, time=self.time)

    def _named(self, constant: Probe, style: Style) -> str:
        return pie_display.applied(self.names[constant], None, self.time, style)

    def _probe(self, probe: Probe, style: Style, dt: int = 0) -> str:
        name, dx, at = probe
        return pie_display.applied(derivative_name(name, dx, dt), at, self.time, style)

    def _row(self, row: Row, style: Style) -> str:
        summands = []
        for term in sorted(row.terms, key=lambda term: -term.dt):
            operand = self._probe((term.name, term.dx, term.at), style, term.dt)
            summand = integrals.term(term.coefficient, operand, style)
            summands.append(style.integral(*term.limits, summand, s) if term.limits else summand)
        return style.sum(summands + [style.formula(row.known)] * (row.known != 0))
