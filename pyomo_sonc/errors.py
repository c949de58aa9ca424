"""The errors that the package raises for bad input."""


class SoncError(Exception):
    """Base class of every error that is the input's fault."""


class ModelError(SoncError, ValueError):
    """The model holds something that the package cannot handle."""


class TooManyTermsError(ModelError):
    """An expansion would pass its term limit."""
