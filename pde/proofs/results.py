"""What the proofs return."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import attrs

from opvar.numerics.exact import float_above, to_fmpq
from pde.errors import PdeError
from pde.proofs import files
from pde.proofs.certificates import Certificate
from pde.proofs.display import claim_latex, range_text, text_latex

if TYPE_CHECKING:
    from opvar import Opvar

__all__ = ["Bound", "Certificate", "Margin", "Result", "Stability"]


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Result:
    """A claim with its certificate; or none, and the reason. No certificate is not a disproof."""

    reason: str
    certificate: Certificate | None = None

    @property
    def certified(self) -> bool:
        return self.certificate is not None

    @property
    def rigor(self) -> str | None:
        """One of "exact", "enclosed", "sampled" and "floating"; None without a proof."""
        return self.certificate.rigor if self.certificate else None

    @property
    def lyapunov(self) -> Opvar | None:
        return self.certificate.lyapunov if self.certificate else None

    @property
    def residual(self) -> float | None:
        return self.certificate.residual if self.certificate else None

    @property
    def margin(self) -> float | None:
        return self.certificate.margin if self.certificate else None

    def __bool__(self) -> bool:
        return self.certified

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the equations, the claim and the witness as a JSON file that `pde.verify` checks."""
        files.CERTIFICATE_FILE.save(self.to_data(), path)

    def to_data(self) -> dict[str, Any]:
        """Return what `save` writes, as JSON data."""
        if self.certificate is None:
            raise PdeError(f"there is no certificate to save: {self.reason}")
        return files.certificate_data(self.certificate)

    def latex(self) -> str:
        """Return the claim and the functional as LaTeX, for math mode."""
        return claim_latex(self.certificate) if self.certificate else text_latex(repr(self))

    def _repr_latex_(self) -> str:
        return rf"$\displaystyle {self.latex()}$"

    def _claim(self) -> str:
        raise NotImplementedError

    def _range(self) -> str:
        return range_text(self.certificate.claim) if self.certificate else ""

    def __repr__(self) -> str:
        if not self.certified:
            return f"Not certified: {self.reason}."
        return f"Certified: {self._claim()}. Rigor: {self.rigor}."


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Stability(Result):
    """The `notion` of stability that was shown, in which `norm`, and at what rate if one was asked for."""

    notion: str | None = None
    norm: str | None = None
    decay_rate: float | None = None

    def _claim(self) -> str:
        rate = "" if self.decay_rate is None else f", at the rate {self.decay_rate:.6g} or faster"
        return f"{self.notion} in {self.norm}{rate}{self._range()}"


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Margin(Stability):
    """Stability is certified with the `parameter` at `start` and at `value`; if nowhere, they are NaN.

    If the stretch is `covered`, the certificate is for every value between them too.
    """

    parameter: str
    value: float
    start: float
    covered: bool = False
    _opening: Certificate | None = None

    def to_data(self) -> dict[str, Any]:
        data = super().to_data()
        margin: dict[str, Any] = {"parameter": self.parameter, "upward": self.value >= self.start}
        if self._opening:
            margin["start"] = files.opening_data(self._opening, self.parameter)
        return {**data, "margin": margin}

    def _claim(self) -> str:
        place = "" if self._range() else f" at {self.parameter} = {self.value:.8g}"
        return f"{super()._claim()}{place}; {self.reason}"


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Bound(Result):
    """An upper bound on a `quantity`; infinite if there is no certificate. `estimate` is not proved."""

    quantity: str
    value: float = float("inf")
    estimate: float | None = None

    def _claim(self) -> str:
        return f"{self.quantity} <= {self.value:.12g}{self._range()}; {self.reason}"


def claim_fields(certificate: Certificate) -> dict[str, Any]:
    """Return the fields of a result that its certificate decides. Floats are rounded to the safe side."""
    claim, evidence = certificate.claim, certificate.evidence
    if claim.kind.is_gain:
        return {
            "certificate": certificate,
            "quantity": claim.kind.value,
            "value": float_above(to_fmpq(claim.bound)),
        }
    rate = claim.decay_rate and float(claim.decay_rate)
    return {"certificate": certificate, "notion": evidence.notion, "norm": evidence.norm, "decay_rate": rate}


def result_of(certificate: Certificate, reason: str, estimate: float | None = None) -> Stability | Bound:
    if certificate.claim.kind.is_gain:
        return Bound(reason=reason, estimate=estimate, **claim_fields(certificate))
    return Stability(reason=reason, **claim_fields(certificate))
