"""A functional on a box as evidence for a claim: its check, and what a result shows of it."""

from __future__ import annotations

import math
import re
from functools import cached_property
from typing import Any

import attrs
import sympy

from opvar import Opvar, TensorOpvar, block, tensor
from opvar.checker.box.positivity import check_box_form
from opvar.checker.polynomials import jacobi
from opvar.checker.rationals import Rationals
from opvar.checker.verdicts import Unproved, Verdict, weakest
from opvar.expressions import x
from opvar.support.budget import Budget
from pde.proofs.box.display import functional_latex
from pde.proofs.box.functional import BoxFunctional, form_for
from pde.proofs.claims import Claim, NoProof


@attrs.frozen(eq=False, slots=False)
class BoxEvidence:
    system: Any
    claim: Claim
    parts: BoxFunctional

    def check(self, claim: Claim, budget: Budget) -> Verdict:
        """Decide the claim from the equations onward, with no search."""
        rigor, degree = "exact", 0
        try:
            functional = attrs.evolve(self.parts, form=form_for(self.system, claim))
            functional.require_fit(claim)
            for statement, form in functional.inequalities(claim):
                if not (verdict := check_box_form(form, budget)):
                    raise NoProof(f'the check of "{statement}" failed, as {verdict.reason}')
                rigor, degree = weakest(rigor, verdict.rigor) or rigor, max(degree, verdict.degree)
        except Unproved as error:
            return error.verdict
        return Verdict(True, rigor, degree=degree)

    @property
    def notion(self) -> str:
        return self.claim.kind.value

    @property
    def margin(self) -> float:
        return float(self.parts.margin)

    @property
    def norm(self) -> str:
        fields = sorted(
            (field for field, _ in self.parts.norm(self.claim)), key=lambda f: (f.name, f.dt, f.order)
        )
        names = list(dict.fromkeys(re.sub("^(Re|Im) ", "", str(field)) for field in fields))
        return "the L2 norm of " + (names[0] if len(names) == 1 else f"({', '.join(names)})")

    @property
    def functional(self) -> str:
        """`lyapunov` is P if all states are of first order in time, and functions on the whole box."""
        return "<T v, P T v>" if self._is_plain else "a local energy plus a form in finitely many moments"

    @property
    def _is_plain(self) -> bool:
        form = self.parts.form
        whole = all(not s.field.dt and s.field.axes == form.axes for s in form.states.values())
        return whole and not form.is_complex and len(form.axes) == len(self.system.space) and not form.is_dual

    @cached_property
    def lyapunov(self) -> TensorOpvar | None:
        """P on the system's own box, or None if V holds velocities or states of fewer variables."""
        if not self._is_plain:
            return None
        parts, space = self.parts, self.parts.form.space
        volume = math.prod(b - a for a, b in space.values())
        moved = {axis: (sympy.Symbol(axis.name) - a) / (b - a) for axis, (a, b) in space.items()}
        names, domain = list(parts.form.states), {axis.name: ends for axis, ends in space.items()}
        weights = [[sympy.S(parts.weights.get((a, b), 0)).xreplace(moved) for b in names] for a in names]
        P = TensorOpvar(sympy.Matrix(weights) / volume, domain=domain)
        if parts.matrix is None:
            return P
        columns = [
            tensor(
                **{
                    a.name: _as_operator(rows, ends)
                    for rows, (a, ends) in zip(basis, space.items(), strict=True)
                }
            )
            for basis in parts.form.bases(parts.counts).values()
        ]
        tests = block([[c if i == j else None for j in range(len(columns))] for i, c in enumerate(columns)])
        return P + tests @ (parts.matrix.to_sympy() / volume**2) @ tests.H

    @property
    def T(self) -> Any:
        return self.system.to_pie().T

    @property
    def A(self) -> Any:
        return self.system.to_pie().A

    def latex(self) -> str:
        return functional_latex(self.parts, self.claim)

    def to_data(self) -> dict[str, Any]:
        parts, axes = self.parts, self.parts.form.axes
        data = {
            "polynomials": [parts.counts[axis] for axis in axes],
            "weights": [
                [a, b, [[*map(int, powers), str(c)] for powers, c in sympy.Poly(weight, *axes).terms()]]
                for (a, b), weight in parts.weights.items()
            ],
            "shifts": {name: str(shift) for name, shift in parts.shifts.items()},
            "margin": str(parts.margin),
            "impulses": [list(map(str, pair)) for pair in parts.energies],
        }
        if parts.matrix is not None:
            rows = [" ".join(map(str, row)) for row in parts.matrix.numerators]
            data["matrix"] = {"denominator": str(parts.matrix.denominator), "rows": rows}
        return data


def _as_operator(rows: Rationals, ends: Any) -> Opvar:
    """Return the operator that combines polynomials, given by their Legendre coefficients as rows."""
    powers, place = rows @ jacobi(rows.shape[1], 0), (x - ends[0]) / (ends[1] - ends[0])
    polynomials = [
        sum(int(c) * place**k for k, c in enumerate(row)) / powers.denominator for row in powers.numerators
    ]
    return Opvar(Q2=[polynomials], domain=ends)
