"""The base of every package's exceptions, and the exceptions of the operator algebra."""

from opvar.support.console import for_console


class ExplainedError(ValueError):
    """An error whose `cause` says what is wrong, and whose `remedy`, if not empty, says what would mend it.

    The message is ``"cause; remedy"``. Code reads the fields or the class, never the message.
    """

    def __init__(self, cause: str = "", remedy: str = "") -> None:
        super().__init__(cause)
        self.cause = cause
        self.remedy = remedy

    def __str__(self) -> str:
        return for_console(f"{self.cause}; {self.remedy}" if self.remedy else str(self.cause))


class OpvarError(ExplainedError):
    """An operator cannot be built, or an operation on it has no meaning."""


class ExpressionError(OpvarError):
    """A formula cannot be read or evaluated."""


class FileFormatError(OpvarError):
    """A saved file is damaged, foreign, or written by a newer release."""
