"""The outcome of a check, and the exceptions that end one without a proof."""

import attrs

RIGORS = "exact", "enclosed", "sampled", "floating"
"""From the strongest to the weakest."""


@attrs.frozen
class Verdict:
    """The outcome of a check. It is true if the inequality is proved, and then has a `rigor`.

    Otherwise `reason` says why not. `refuted` tells that a negative direction was found, so that more work
    cannot help, and `posed` that the operator is of a kind that the checker decides. `degree` is that of the
    polynomials that the proof took.
    """

    holds: bool
    rigor: str | None = None
    reason: str = ""
    degree: int = 0
    refuted: bool = False
    posed: bool = True

    def __bool__(self) -> bool:
        return self.holds


def weakest(*rigors: str | None) -> str | None:
    """Return the rigor of a proof that has steps of these rigors, or None if a step has none."""
    return None if None in rigors else max(rigors, key=RIGORS.index, default="exact")


class Unproved(Exception):
    """The check did not succeed. The message is a clause about the operator."""

    @property
    def verdict(self) -> Verdict:
        refuted, posed = isinstance(self, Negative), not isinstance(self, NotPosed)
        return Verdict(False, None, str(self), refuted=refuted, posed=posed)


class Negative(Unproved):
    """The form takes negative values."""


class NotPosed(Unproved):
    """The operator is outside the class that the checker decides."""


class Unresolved(Unproved):
    """The section would need a higher degree."""


class NegativeMultiplier(Negative):
    def __init__(self) -> None:
        super().__init__("its leading term, a multiplier, is negative somewhere")
