"""The one exception that stands for a user's mistake."""


class InputError(ValueError):
    """Bad input. The message names the cause and, where there is one, the remedy.

    Commands print it without a traceback; any other exception is a bug of ours.
    """
