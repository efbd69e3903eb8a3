"""The error that tfnmf raises for input it cannot use."""


class InputError(ValueError):
    """Bad data or settings. The message names the cause and the way out."""
