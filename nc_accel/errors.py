"""The error that users are meant to read."""


class NcAccelError(Exception):
    """Bad input or a failed precondition. The message names the cause and, where there is one, the cure."""
