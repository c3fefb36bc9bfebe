"""The exceptions of operator inequalities."""

from opvar.errors import OpvarError


class LpiError(OpvarError):
    """A program is not linear, or is not well formed."""


class Unsolved(Exception):
    """One degree gave no certificate. The message says why; it never leaves the package."""


class TooLarge(Unsolved):
    """The degree needs more memory than is allowed, whatever the budget."""
