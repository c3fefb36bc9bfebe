"""The exceptions of the operator algebra."""


class OpvarError(ValueError):
    """An operator cannot be built, or an operation on it has no meaning."""


class ExpressionError(OpvarError):
    """A formula cannot be read or evaluated."""


class FileFormatError(OpvarError):
    """A saved file is damaged, foreign, or written by a newer release."""
