class TacitError(Exception):
    """Anything that went wrong in tacit, such as a full disk or a diverged run."""


class InputError(TacitError, ValueError):
    """A setting, file or argument that the caller can correct."""
