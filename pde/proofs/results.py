"""What the proofs return."""

from __future__ import annotations

from typing import TYPE_CHECKING

import attrs

if TYPE_CHECKING:
    from opvar import Opvar
    from pde.system import System


@attrs.frozen(eq=False)
class Certificate:
    """A Lyapunov operator P, the `functional` that it stands in, and the ``d/dt T v = A v`` that it is for.

    `residual` is the largest of the check, and `margin` the least that was left after charging it.
    """

    lyapunov: Opvar
    functional: str
    T: Opvar
    A: Opvar
    residual: float
    margin: float
    degree: int


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Result:
    """A claim with its certificate; or none, and the reason. No certificate is not a disproof."""

    reason: str
    certificate: Certificate | None = None

    @property
    def certified(self) -> bool:
        return self.certificate is not None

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

    def _claim(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"Certified: {self._claim()}." if self.certified else f"Not certified: {self.reason}."


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Stability(Result):
    """The `notion` of stability that was shown, in which `norm`, and at what rate if one was asked for."""

    notion: str | None = None
    norm: str | None = None
    decay_rate: float | None = None

    def _claim(self) -> str:
        rate = "" if self.decay_rate is None else f", at the rate {self.decay_rate:.6g} or faster"
        return f"{self.notion} in {self.norm}{rate}"


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Margin(Stability):
    """Stability is certified with the `parameter` at `start` and at `value`; if nowhere, they are NaN."""

    parameter: str
    value: float
    start: float

    def _claim(self) -> str:
        return f"{super()._claim()} at {self.parameter} = {self.value:.8g}; {self.reason}"


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Bound(Result):
    """An upper bound on a `quantity`; infinite if there is no certificate. `estimate` is not proved."""

    quantity: str
    value: float = float("inf")
    estimate: float | None = None

    def _claim(self) -> str:
        return f"{self.quantity} <= {self.value:.7g}; {self.reason}"


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Feedback(Bound):
    """A `law`, the `closed_loop` that it gives, and the proofs of that loop's gain and `stability`.

    `gain` is the law as an operator, from the `sources` to the `targets`.
    """

    law: str = ""
    closed_loop: System | None = None
    stability: Stability | None = None
    gain: Opvar | None = None
    sources: tuple[str, ...] = ()
    targets: tuple[str, ...] = ()


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Observer(Feedback):
    """Its `closed_loop` is the system of the errors. The `estimator` takes the measurements as inputs.

    `combined` is the plant and the estimator together.
    """

    estimator: System | None = None
    combined: System | None = None
