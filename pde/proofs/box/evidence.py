"""A functional on a box as evidence for a claim: its check, its JSON data and its display."""

from __future__ import annotations

import math
import re
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import sympy
from sympy import Expr, Rational

from opvar import Opvar, TensorOpvar, block, tensor
from opvar.checker.box.fields import Field
from opvar.checker.box.positivity import check_box_form
from opvar.checker.matrices import MAX_SIZE
from opvar.checker.polynomials import jacobi
from opvar.checker.rationals import Rationals
from opvar.checker.verdicts import Unproved, Verdict, weakest
from opvar.errors import FileFormatError
from opvar.expressions import x
from opvar.support.budget import Budget
from pde.proofs.box.functional import Functional, form_for
from pde.proofs.claims import Claim, NoProof

# Limits on a file: the polynomials along an axis, the total degree of a weight, and the digits of a number.
MAX_COUNT, MAX_DEGREE, MAX_DIGITS = 64, 32, 100
_WHOLE = rf"-?[0-9]{{1,{MAX_DIGITS}}}"
_FRACTION, _ROW = (
    re.compile(rf"{_WHOLE}(/[1-9][0-9]{{0,{MAX_DIGITS}}})?"),
    re.compile(rf"{_WHOLE}( {_WHOLE})*"),
)


@attrs.frozen(eq=False, slots=False)
class BoxEvidence:
    system: Any
    claim: Claim
    parts: Functional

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
        X = sympy.Matrix(*parts.matrix.shape, list(map(int, parts.matrix.numerators.flat)))
        return P + tests @ (X / (parts.matrix.denominator * volume**2)) @ tests.H

    @property
    def T(self) -> Any:
        return self.system.to_pie().T

    @property
    def A(self) -> Any:
        return self.system.to_pie().A

    def latex(self) -> str:
        """Return V, for the rows of an aligned environment."""
        parts, form = self.parts, self.parts.form
        terms = [
            _coefficient_latex(c)
            + (f"{_field_latex(f)}^2" if f == g else rf"{_field_latex(f)}\,{_field_latex(g)}")
            for (f, g), c in parts.value(self.claim).items()
        ]
        rows = [" ".join(terms[k : k + 3]) for k in range(0, len(terms), 3)]
        lines = [r"V = \int \bigl(" + r" \\ & \quad ".join(rows).removeprefix("+ ") + r"\bigr)"]
        lines[0] += "".join(rf"\,d{sympy.latex(axis)}" for axis in form.axes)
        if parts.matrix is not None:
            lines[0] += r" + m^\top X m"
            degree = max(parts.counts.values()) - 1
            lines.append(
                rf"m \text{{: the {parts.matrix.shape[0]} moments of degree}} \le {degree}"
                r"\text{; } X \text{ is in the saved certificate}"
            )
        if any(ends != (0, 1) for ends in form.space.values()):
            lines.append(r"\text{with each variable scaled to run from 0 to 1}")
        if form.is_dual:
            lines.append(r"\text{for the adjoint system}")
        return "& " + r" \\ & ".join(lines)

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


def _coefficient_latex(c: Expr) -> str:
    def short(number: Rational) -> Expr:
        ends = (number * 10**20).is_Integer and not number.is_Integer
        return (
            sympy.Symbol(format(sympy.Float(abs(number), 40), "f").rstrip("0")) * sympy.sign(number)
            if ends
            else number
        )

    c = sympy.expand(c) if c.is_polynomial() else c
    sign, c = ("- ", -c) if c.could_extract_minus_sign() else ("+ ", c)
    text = sympy.latex(c.xreplace({number: short(number) for number in c.atoms(Rational)}))
    return sign + ("" if c == 1 else rf"\left({text}\right)" if c.is_Add else text + r"\,")


def _field_latex(field: Field) -> str:
    plain = re.fullmatch(r"[^\W\d_]+", field.name, re.ASCII)
    escaped = re.sub(r"[^\w ()*+,./-]", "?", field.name, flags=re.ASCII).replace("_", r"\_")
    text = sympy.latex(sympy.Symbol(field.name)) if plain else rf"[\text{{{escaped}}}]"
    suffix = " ".join(
        [sympy.latex(step.axis) for step in field.steps for _ in range(step.order)] + ["t"] * field.dt
    )
    text += f"_{{{suffix}}}" * bool(suffix)
    faces = ",".join(f"{sympy.latex(step.axis)}={step.end}" for step in field.steps if step.end is not None)
    return f"{{{text}|_{{{faces}}}}}" if faces else text


def witness_from_data(system: Any, claim: Claim, data: dict[str, Any]) -> BoxEvidence:
    """Read what `to_data` gave, or raise `FileFormatError`. It proves nothing until it is checked."""
    try:
        form = form_for(system, claim)
    except Unproved as error:
        raise FileFormatError(f"the system has no proof on a box, as {error}") from None

    def name(text: Any) -> str:
        if _of(str, text, "a state") not in form.states:
            raise FileFormatError(f"the system has no state {text[:40]!r}")
        return str(text)

    counts = dict(
        zip(form.axes, _list(data.get("polynomials"), '"polynomials"', len(form.axes)), strict=True)
    )
    if not all(1 < _of(int, count, "a count") <= MAX_COUNT for count in counts.values()):
        raise FileFormatError(f'"polynomials" must lie between 2 and {MAX_COUNT}')
    weights = {}
    for entry in _list(data.get("weights"), '"weights"'):
        a, b, terms = _list(entry, "a weight", 3)
        weights[name(a), name(b)] = sympy.Add(
            *(_monomial(term, form.axes) for term in _list(terms, "a weight"))
        )
    shifts = {name(key): _number(value) for key, value in _of(dict, data.get("shifts"), '"shifts"').items()}
    pairs = (_list(pair, "an impulse", 2) for pair in _list(data.get("impulses"), '"impulses"'))
    energies = tuple((_number(energy), _number(multiplier)) for energy, multiplier in pairs)
    size = sum(math.prod(rows.shape[0] for rows in basis) for basis in form.bases(counts).values())
    matrix = _matrix(_of(dict, data["matrix"], '"matrix"'), size) if "matrix" in data else None
    parts = Functional(form, weights, shifts, counts, matrix, _number(data.get("margin")), energies)
    return BoxEvidence(system, claim, parts)


def _of(kind: type, value: Any, what: str) -> Any:
    if type(value) is not kind:
        raise FileFormatError(f"{what} is missing or is not a {kind.__name__}")
    return value


def _list(value: Any, what: str, length: int | None = None) -> list[Any]:
    if len(_of(list, value, what)) > MAX_SIZE or length not in (None, len(value)):
        raise FileFormatError(f"{what} must have {length or f'at most {MAX_SIZE}'} entries")
    return list(value)


def _number(text: Any) -> Rational:
    if not _FRACTION.fullmatch(_of(str, text, "a number")):
        raise FileFormatError(f"a number must be a fraction of at most {MAX_DIGITS} digits")
    return Rational(text)


def _monomial(term: Any, axes: Any) -> Expr:
    *powers, factor = _list(term, "a term of a weight", len(axes) + 1)
    if min(_of(int, power, "a power") for power in powers) < 0 or sum(powers) > MAX_DEGREE:
        raise FileFormatError(f"the degree of a weight must lie between 0 and {MAX_DEGREE}")
    return _number(factor) * sympy.prod(map(pow, axes, powers))


def _matrix(data: dict[str, Any], size: int) -> Rationals:
    rows, denominator = _list(data.get("rows"), "the matrix", size), _number(data.get("denominator"))
    if not all(_ROW.fullmatch(_of(str, row, "a row")) and row.count(" ") == size - 1 for row in rows):
        raise FileFormatError(f"each row of the matrix must have {size} whole numbers")
    if not (size and denominator.is_Integer and denominator > 0):
        raise FileFormatError("the matrix needs rows, and a positive whole denominator")
    return Rationals(np.array([list(map(int, row.split())) for row in rows], object), int(denominator))
