"""The errors that the package raises for bad input."""


class SoncError(Exception):
    """Base class of every error that is the input's fault."""


class ModelError(SoncError, ValueError):
    """The model holds something that the package cannot handle."""


class TooManyTermsError(ModelError):
    """An expansion would pass its term limit."""


class MissingExtraError(SoncError, ImportError):
    """A feature needs an optional dependency that is not installed."""


class ModelFileError(SoncError, ValueError):
    """A model's file is malformed, cut off or too large, or holds what cannot be solved."""


class PipFileError(ModelFileError):
    """The same, of a PIP file."""


class UnsupportedError(ModelError):
    """A component has no polynomial form. A bound may leave it out; a solver may not."""


class OptionError(SoncError, ValueError):
    """An option is unknown, or its value is not allowed."""


class CertificateError(SoncError, ValueError):
    """A certificate is malformed, or proves no finite bound for the model."""


class CheckpointError(SoncError, ValueError):
    """A checkpoint is damaged, belongs to another model, or cannot be read or written."""
