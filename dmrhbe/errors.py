"""The errors that dmrhbe raises. Each message names the cause and the place."""


class InputError(ValueError):
    """An argument, array or file that cannot be used as given."""


class StoreError(Exception):
    """A store that is missing, unfinished, damaged or from a newer version."""
