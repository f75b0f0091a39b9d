"""The one error that is shown to a user without a traceback."""


class BadInputError(Exception):
    """Something the user can mend. The message says what is wrong, where, and what to do."""
