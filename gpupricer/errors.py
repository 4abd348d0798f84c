"""The errors a user is meant to read."""


class InputError(ValueError):
    """A trade, a setting or a book is wrong. The message names the field, the value and the mend."""


class BackendError(RuntimeError):
    """The backend or cluster asked for cannot run. The message gives the cause and the mend."""
