"""The exceptions raised for a system."""

from opvar.errors import ExplainedError


class PdeError(ExplainedError):
    """A system cannot be built, converted or analysed."""


class EquationError(PdeError):
    """The equations or their declarations cannot be read."""


class IllPosedError(PdeError):
    """The equations and conditions do not determine one solution that depends continuously on the data."""


class UnsupportedError(PdeError):
    """The system lies outside the class that the operation covers."""
