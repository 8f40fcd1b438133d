"""Open what a call with `out=` wrote, as a user would with Zarr, after checking its record."""

import zarr

from dmrhbe.stores.location import Location
from dmrhbe.stores.records import read_record


def open_result(path):
    """Return the fields and the report of a finished result."""
    location = Location.of(path)
    record, group = read_record(location, "result"), zarr.open_group(location.zarr_store(), mode="r")
    return {name: group[name] for name, _, _ in record["fields"]}, record["report"]
