"""The exceptions and the warning that this package raises."""

__all__ = ["AnacalError", "AnacalWarning", "EstimatorError", "InputError", "NoSourcesError", "PsfError"]


class AnacalError(ValueError):
    """Base of every error that this package raises on purpose."""


class InputError(AnacalError):
    """An image, table, WCS or setting cannot be used."""


class PsfError(InputError):
    """A PSF is not finite, is off centre, or is too broad to deconvolve."""


class EstimatorError(AnacalError):
    """An estimator is unknown, malformed, or unsafe on this catalog."""


class NoSourcesError(AnacalError):
    """No source responds to shear, so there is no shear to report."""


class AnacalWarning(UserWarning):
    """Part of the input was left out or overruled; the result is usable."""
