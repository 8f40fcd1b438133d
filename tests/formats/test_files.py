"""Files as other programs leave them: archives, workbooks, folders of Parquet, and on web servers."""

import functools
import gzip
import http.server
import io
import os
import re
import shutil
import sys
import threading
import warnings
import zipfile
from pathlib import Path

import dask.array as da
import fsspec
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
import zarr

from dmrhbe.errors import InputError, StoreError
from dmrhbe.formats import columns, limits
from dmrhbe.formats.sources import open_source
from dmrhbe.formats.tables import read_table
from dmrhbe.stores.location import Location

POINTS = np.random.default_rng(0).normal(size=(90, 2)).round(6)
FRAME = pd.DataFrame(POINTS, columns=["x", "y"])


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def check(path, expected=POINTS):
    source = open_source(path)
    pieces = [source.read(start, min(start + 40, len(expected))) for start in range(0, source.shape[0], 40)]
    np.testing.assert_array_equal(np.concatenate(pieces), expected)


def save(name):
    """The points, in the format that the name's ending says."""
    if name.endswith((".zarr", ".zarr.zip")):
        folder = name.removesuffix(".zip")
        zarr.create_array(zarr.storage.LocalStore(folder), data=POINTS, chunks=(10, 2), shards=(30, 2))
        if folder != name:
            shutil.make_archive(folder, "zip", folder)
            shutil.rmtree(folder)
        return
    with open(name, "wb") as file:
        {
            ".npy": lambda: np.save(file, POINTS),
            ".npz": lambda: np.savez_compressed(file, POINTS),
            ".csv": lambda: FRAME.to_csv(file, index=False),
            ".xlsx": lambda: FRAME.to_excel(file, index=False),
            ".parquet": lambda: FRAME.to_parquet(file, row_group_size=25),
        }[Path(name).suffix]()


ENDINGS = [".npy", ".npz", ".csv", ".xlsx", ".parquet", ".zarr", ".zarr.zip"]


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_name_is_never_a_pattern(folder, ending):
    os.mkdir("new")
    save(f"new/run[1]*{ending}")
    for name in Location.of("new").walk():
        (Location.of(folder) / name).write(Path("new", name).read_bytes())
        (Location.of(folder) / name.replace("[1]*", "1")).write(b"another file")
    check(f"{folder}/run[1]*{ending}")
    with pytest.raises((InputError, StoreError), match="does not exist"):
        open_source(f"{folder}/run?{ending}")


@pytest.mark.parametrize("ending", [".npy", ".csv", ".parquet", ".zarr", ".zarr.zip"])
def test_a_worker_that_cannot_see_the_file_reads_no_zeros(ending, monkeypatch):
    monkeypatch.setattr(columns, "MEMORY_BYTES", 100)
    save(f"p{ending}")
    source = open_source(f"p{ending}")
    os.rename(f"p{ending}", "elsewhere")
    if ending == ".zarr":
        os.mkdir("p.zarr")  # as a mount point is, with nothing mounted
    with pytest.raises(StoreError, match=f"p{ending}: it is missing"):
        source.read()


def test_a_worker_that_cannot_see_a_remote_array_reads_no_zeros(s3):
    zarr.create_array(f"{s3}/p.zarr", data=POINTS)
    source = open_source(f"{s3}/p.zarr")
    fsspec.filesystem("s3", use_listings_cache=False).rm(f"{s3}/p.zarr", recursive=True)
    with pytest.raises(StoreError, match="all workers must see this path"):
        source.read()


class Careless(http.server.SimpleHTTPRequestHandler):
    """Sends the whole file, whatever the range."""

    def log_message(self, *_):
        pass


class Secretive(Careless):
    def list_directory(self, path):
        self.send_error(403)


class Stingy(Careless):
    """Sends at most 200 bytes of a range."""

    def do_GET(self):
        if "Range" not in self.headers:
            return super().do_GET()
        start, last = map(int, re.findall(r"\d+", self.headers["Range"]))
        content = Path(self.translate_path(self.path)).read_bytes()[start : last + 1][:200]
        self.send_response(206)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        return self.wfile.write(content)


@pytest.fixture
def serve(tmp_path):
    servers = []

    def serve(handler):
        servers.append(
            http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(handler, directory=tmp_path))
        )
        threading.Thread(target=servers[-1].serve_forever, args=[0.01], daemon=True).start()
        return f"http://127.0.0.1:{servers[-1].server_port}"

    yield serve
    for server in servers:
        server.shutdown()
        server.server_close()


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_server_that_ignores_ranges(serve, ending):
    save(f"p{ending}")
    check(f"{serve(Careless)}/p{ending}")


@pytest.mark.parametrize("handler", [Careless, Secretive])
def test_a_server_is_asked_what_a_name_without_a_known_ending_holds(serve, handler):
    for name, other in {"p.csv": "p.data", "p.parquet": "download", "p.zarr": "store"}.items():
        save(name)
        os.rename(name, other)
        check(f"{serve(handler)}/{other}")


@pytest.mark.parametrize("handler", [Careless, Secretive])
def test_consolidated_metadata_on_a_server_only_finds_the_array(serve, handler):
    array = zarr.open_group("p.zarr", zarr_format=2).create_array("points", data=POINTS[:10])
    zarr.consolidate_metadata("p.zarr")
    array.append(POINTS[10:])
    check(f"{serve(handler)}/p.zarr")


@pytest.mark.parametrize("handler", [Careless, Secretive])
def test_a_chunk_that_a_server_lacks_is_named(serve, handler):
    save("p.zarr")
    with warnings.catch_warnings(action="error", category=UserWarning):
        check(f"{serve(handler)}/p.zarr")
    os.remove("p.zarr/c/1/0")
    with pytest.warns(UserWarning, match="no chunk c/1/0;"):
        open_source(f"{serve(handler)}/p.zarr")


@pytest.mark.parametrize("ending", [".npy", ".csv", ".parquet"])
def test_a_server_that_sends_too_little(serve, ending):
    save(f"p{ending}")
    with pytest.raises(StoreError, match="asked for .* bytes and got 200"):
        open_source(f"{serve(Stingy)}/p{ending}").read()


@pytest.mark.parametrize(
    "litter", ["_temporary/0/a.parquet", ".ipynb_checkpoints/a.parquet", "._a.parquet", "_SUCCESS"]
)
def test_only_a_tables_own_files_are_read(folder, litter):
    table = Location.of(folder) / "_in" / "table"
    for name, rows in {
        "part.2.parquet": FRAME[:50],
        "part.10.parquet.gzip": FRAME[50:70],
        "part_3": FRAME[70:],
    }.items():
        (table / name).write(rows.to_parquet(index=False))
    (table / litter).write(FRAME.to_parquet())
    (table / "README").write(b"not a table")
    check(table.url)


def test_a_table_with_a_log_is_refused():
    os.makedirs("table/_delta_log")
    save("table/a.parquet")
    Path("table/_delta_log/0.json").write_text("{}")
    with pytest.raises(InputError, match="Delta Lake.*deleted rows"):
        open_source("table")


def test_files_are_held_to_the_list_in_metadata():
    written, table = [], pa.Table.from_pandas(FRAME, preserve_index=False)
    pq.write_to_dataset(table, "table", metadata_collector=written, basename_template="{i}.parquet")
    pq.write_metadata(table.schema, "table/_metadata", written)
    check("table")
    shutil.copy("table/0.parquet", "table/1.parquet")
    with pytest.raises(InputError, match="holds 1.parquet, which its _metadata does not list"):
        open_source("table")
    os.remove("table/0.parquet")
    with pytest.raises(InputError, match="lacks 0.parquet"):
        open_source("table")


def test_the_names_of_partitions_are_a_column():
    FRAME.assign(year=np.repeat([9, 10], 45)).to_parquet("table", partition_cols=["year"])
    check("table", np.column_stack([POINTS, np.repeat([9, 10], 45)]))


@pytest.mark.parametrize("kind", [pa.list_(pa.float64()), pa.large_list(pa.float64()), pa.list_(pa.float64(), 2)])
def test_a_column_of_embeddings(kind):
    table = pa.table({"name": ["a"] * 90, "vector": pa.array(POINTS.tolist(), kind), "z": POINTS[:, 0]})
    pq.write_table(table.select(["vector"]), "v.parquet", row_group_size=25)
    for data in ("v.parquet", table["vector"], table.select(["vector"]).to_pandas()):
        check(data)
    pq.write_table(table, "all.parquet", row_group_size=25)
    streamed = read_table("all.parquet", id="name", memory_bytes=100)
    assert isinstance(streamed.points, da.Array) and streamed.columns == ("vector[0]", "vector[1]", "z")
    np.testing.assert_array_equal(streamed.points, POINTS[:, [0, 1, 0]])
    np.testing.assert_array_equal(
        open_source(table[2:].select([2, 1]), match=streamed.columns).read(), streamed.points[2:]
    )


@pytest.mark.parametrize(
    ("vectors", "message"),
    [
        ([[1, 2], [3], [4, 5, 6]], "row 1, column 'v': the vector's length is 1"),
        ([[1, 2], None], "row 1, column 'v'.*empty"),
        ([[1, 2], [3, None]], "row 1, column 'v'.*empty"),
        ([["a", "b"]], "not vectors of real numbers"),
        ([[]], "an empty vector"),
    ],
)
def test_bad_embeddings(vectors, message):
    pq.write_table(pa.table({"v": vectors}), "v.parquet")
    with pytest.raises(InputError, match=message):
        open_source("v.parquet")


@pytest.mark.parametrize("name", ["two.npz", "two.zarr.zip", "two.xlsx"])
def test_of_several_arrays_or_sheets_one_is_named(name):
    np.savez("two.npz", first=POINTS + 1, second=POINTS)
    with pd.ExcelWriter("two.xlsx") as book:
        for member, rows in {"first": FRAME + 1, "second": FRAME}.items():
            rows.to_excel(book, sheet_name=member, index=False)
            zarr.open_group("two.zarr").create_array(member, data=rows.to_numpy())
    shutil.make_archive("two.zarr", "zip", base_dir="two.zarr")
    for wrong in (name, f"{name}/third"):
        with pytest.raises(InputError, match=f"first, second: name one, as in .*{name}/first"):
            open_source(wrong)
    check(f"{name}/second")


@pytest.mark.parametrize("ending", [".npz", ".xlsx", ".zarr.zip", ".parquet"])
def test_a_file_that_is_cut_short_is_named(ending):
    save(f"p{ending}")
    os.truncate(f"p{ending}", 300)
    with pytest.raises((InputError, StoreError), match=f"p{ending}"):
        open_source(f"p{ending}").read()


def test_an_npz_runs_no_code():
    class Trap:
        def __reduce__(self):
            return os.mkdir, ("sprung",)

    np.savez("trap.npz", np.array([Trap()]))
    with pytest.raises(InputError, match="Python objects"):
        open_source("trap.npz")
    assert not os.path.exists("sprung")


def test_a_sparse_npz_is_refused():
    scipy.sparse.save_npz("sparse.npz", scipy.sparse.csr_matrix(POINTS))
    with pytest.raises(InputError, match="sparse"):
        open_source("sparse.npz")


def test_small_archives_that_claim_more_than_memory_are_refused():
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**12, 2)})
    with zipfile.ZipFile("huge.npz", "w") as archive:
        archive.writestr("points.npy", header.getvalue())
    with zarr.storage.ZipStore("huge.zarr.zip", mode="w") as store:
        zarr.create_array(store, shape=(10**12, 2), chunks=(1000, 2), dtype="f8")
    book = openpyxl.Workbook()
    book.active["XFD1"] = book.active["A1000000"] = 1
    book.save("huge.xlsx")
    for name in ("huge.npz", "huge.zarr.zip", "huge.xlsx"):
        with pytest.raises(InputError, match=f"{name}.* is too large.*limit"):
            open_source(name)


def test_compressed_text_that_unpacks_to_more_than_memory_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 200 << 20)
    Path("huge.csv.gz").write_bytes(gzip.compress(b"1.5,2.5\n" * 200_000) * 4000)
    with pytest.raises(InputError, match="too large"):
        open_source("huge.csv.gz")


def test_a_sheet_as_people_lay_it_out():
    book = openpyxl.Workbook()
    book.create_sheet("empty")
    hidden = book.create_sheet("hidden")
    hidden.sheet_state, hidden["A1"] = "hidden", 1
    for row in [["Survey"], [], [None, "x", "y", "late"], *([None, x, y, x > 0] for x, y in POINTS.tolist())]:
        book.active.append(row)
    book.save("p.xlsx")
    check("p.xlsx", np.column_stack([POINTS, POINTS[:, 0] > 0]))
    for cell in ("=1+1", "#DIV/0!", pd.Timestamp("2024-01-01"), "1,234"):
        book.active["B9"] = cell
        book.save("p.xlsx")
        with pytest.raises(InputError, match="sheet 'Sheet', row 9, column 'x'"):
            open_source("p.xlsx")


def test_a_missing_package_is_named_with_its_extra(monkeypatch):
    save("p.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"openpyxl.*dmrhbe\[excel\]"):
        open_source("p.xlsx")


@pytest.mark.parametrize("words", [("False", "True"), ("FALSE", "TRUE"), ("false", "true"), ("FALSCH", "WAHR")])
def test_true_and_false_in_text(words):
    late = POINTS[:, 0] > 0
    FRAME.assign(late=np.take(words, late)).to_csv("p.csv", index=False)
    check("p.csv", np.column_stack([POINTS, late]))
