"""The errors that dmrhbe raises. Each message names the cause and the place."""


class _Advising(Exception):
    """A fact, and perhaps advice in the words of each interface: `python` names no flag, `command` no argument."""

    def __init__(self, *fact: object, python: str = "", command: str = "") -> None:
        super().__init__(*([f"{fact[0]}; {python}"] if python else fact))
        self.command_text = f"{fact[0]}; {command}" if command else str(fact[0]) if python else str(self)


class InputError(_Advising, ValueError):
    """An argument, array or file that cannot be used as given.

    Examples
    --------
    >>> try:
    ...     dmrhbe.kernels.Gaussian(-1)
    ... except dmrhbe.InputError as error:
    ...     print(error)
    bandwidth must be positive and finite, not -1.0
    """


class ClusterError(InputError):
    """A Dask cluster that is lost, or whose workers cannot go on. The same call may succeed on a sound one.

    Examples
    --------
    >>> issubclass(dmrhbe.ClusterError, dmrhbe.InputError)
    True
    """


class StoreError(_Advising):
    """A store that is missing, unfinished, damaged or from a newer version, or an input that changed under an index.

    Examples
    --------
    >>> try:
    ...     dmrhbe.load("absent.zarr")
    ... except dmrhbe.StoreError as error:
    ...     str(error).endswith("absent.zarr does not exist")
    True
    """
