import numpy as np
import oracle
import zarr
from distributed import Client

import dmrhbe


def test_a_whole_job_on_s3(s3):
    points, kernel = np.random.default_rng(0).normal(size=(900, 3)), dmrhbe.kernels.Gaussian(0.5)
    zarr.create_array(f"{s3}/points.zarr", data=points, chunks=(100, 2), shards=(300, 4))
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=2, **loopback):
        dmrhbe.partition(f"{s3}/points.zarr", f"{s3}/by-cell.zarr", shard_rows=450)
        dmrhbe.build(f"{s3}/by-cell.zarr", kernel).save(f"{s3}/index.zarr")
        dmrhbe.load(f"{s3}/index.zarr").all_pairs(leave_one_out=True, rtol=0, out=f"{s3}/density.zarr")
    expected = oracle.density(kernel, points, points, own=np.arange(len(points)))
    np.testing.assert_allclose(zarr.open_group(f"{s3}/density.zarr", mode="r")["value"][:], expected, rtol=1e-9)
