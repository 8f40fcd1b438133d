"""Zarr has several ways to read a range, and newer versions add more. Each must pass through the check."""

import numpy as np
import pytest
import zarr
from zarr.abc.store import RangeByteRequest
from zarr.storage import MemoryStore

from dmrhbe.errors import StoreError
from dmrhbe.formats.sources import open_source
from dmrhbe.stores.arrays import StoredArray
from dmrhbe.stores.location import Location

POINTS = np.random.default_rng(0).normal(size=(500, 3))


class Careless(MemoryStore):
    """Returns the whole value, whatever the range."""

    def served(self, byte_range):
        return None

    async def get(self, key, prototype=None, byte_range=None):
        return await super().get(key, prototype, self.served(byte_range))

    def get_sync(self, key, *, prototype=None, byte_range=None):
        return super().get_sync(key, prototype=prototype, byte_range=self.served(byte_range))


class Stingy(Careless):
    """Leaves out the last byte of a range."""

    def served(self, byte_range):
        ranged = isinstance(byte_range, RangeByteRequest)
        return RangeByteRequest(byte_range.start, byte_range.end - 1) if ranged else byte_range


@pytest.fixture(autouse=True, params=["BatchedCodecPipeline", "FusedCodecPipeline"])
def pipeline(request):
    """The second reads without an event loop where a store lets it. Older versions of Zarr have only the first."""
    known = hasattr(zarr.core.codec_pipeline, request.param)
    with zarr.config.set({"codec_pipeline.path": f"zarr.core.codec_pipeline.{request.param}"} if known else {}):
        yield


def sharded(kind, index_location):
    """Without compression, wrong bytes are wrong numbers and no error."""
    files, shards = {}, {"shape": (250, 3), "index_location": index_location}
    zarr.create_array(files, data=POINTS, chunks=(25, 3), shards=shards, compressors=None)
    return open_source(zarr.open_array(kind(files, read_only=True), mode="r"))


@pytest.mark.parametrize("index_location", ["start", "end"])
def test_a_store_that_ignores_ranges_gives_the_right_rows(index_location):
    source = sharded(Careless, index_location)
    np.testing.assert_array_equal(np.vstack([source.read(row, row + 50) for row in range(0, 500, 50)]), POINTS)


@pytest.mark.parametrize("index_location", ["start", "end"])
def test_a_short_range_is_named(index_location):
    with pytest.raises(StoreError, match="c/0/0: asked for .* bytes and got"):
        sharded(Stingy, index_location).read(30, 90)


def test_a_lost_chunk_of_our_own_array_is_named(tmp_path):
    array = StoredArray.write(Location.of(tmp_path), POINTS).as_zarr()
    (tmp_path / "c.0.0").unlink()
    with pytest.raises(StoreError, match="c.0.0: it is missing"):
        array[:]
