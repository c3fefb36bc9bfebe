"""Why a check ends without a proof. These never leave the package: they become a `Verdict`."""


class Unproved(Exception):
    """The check was posed, and did not succeed. The message is a clause about the operator."""


class Negative(Unproved):
    """The form takes negative values, so no more work can help."""


class NotPosed(Unproved):
    """The operator is outside the class that the checker decides."""
