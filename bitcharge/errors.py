"""Failures that a command reports in one message, without a traceback."""


class InputError(ValueError):
    """A flag or file is wrong. The message names it and says how to fix it. Exit status 2."""


class RunError(RuntimeError):
    """The input was fine but the work failed, for example on a taken port. Exit status 1."""
