"""Two writers on one path take turns, and one is stopped or killed before each call to the disk or to S3.

Whatever the order, one of them gets through, the other gets through or is refused, and the store is whole.
"""

import builtins
import itertools
import math
import os
import signal
import subprocess
import sys
import threading
import uuid
from typing import NamedTuple

import botocore.exceptions
import fsspec
import numpy as np
import oracle
import pyarrow as pa
import pytest
import s3fs
import zarr

import dmrhbe
from dmrhbe.errors import InputError, StoreError
from dmrhbe.formats.outputs import Output
from dmrhbe.stores import location, results
from dmrhbe.stores.location import Location
from dmrhbe.stores.records import read_record
from dmrhbe.stores.results import Draft, ResultStore, remove_result
from dmrhbe.stores.shards import ShardWriter, open_shards

ROWS = np.arange(6)
REFUSAL = "another job has taken over|already exists(;|$)|a job that differs in|no other job writes"
DISK_CALLS = ("replace", "rename", "link", "unlink", "mkdir", "rmdir", "scandir", "listdir")


def numbers(job):
    """The first half is the same in every job, as the chunks of `below_floor` usually are."""
    return np.where(ROWS < 3, 0.0, job)


class Result:
    ending = ".zarr"

    def write(self, path, job, overwrite):
        store = ResultStore.open(path, {"sampler": 0, "job": job}, len(ROWS), overwrite)
        if "all" not in store.finished_parts():
            store.write_part("all", ROWS, {"value": numbers(job)})
        checksums = [store.assemble(*span, ["all"]) for span in store.prepare({"value": numbers(job)})]
        store.finish({"job": job}, checksums)

    def read(self, path):
        """The job that the record names, the numbers, and the files that belong there."""
        record, array = read_record(Location.of(path), "result"), zarr.open_array(f"{path}/value", mode="r")
        assert record["job"].get("job", record["report"]["job"]) == record["report"]["job"]
        chunks = {f"value/{array.metadata.encode_chunk_key((k,))}" for k in range(array.nchunks)}
        return record["report"]["job"], array[:], {"zarr.json", "value/zarr.json", *chunks}


class Group(Result):
    def write(self, path, job, overwrite):
        Output.at(path, overwrite).write([pa.table({"value": numbers(job)})], len(ROWS), {"job": job})


class File(Group):
    ending = ".csv"

    def read(self, path):
        values = np.array(Location.of(path).read().split()[1:], float)
        return values[-1], values, {""}


class Shards:
    ending = ".zarr"

    def write(self, path, job, overwrite):
        with ShardWriter.begin(path, "partition", overwrite) as writer:
            shares = writer.parcels.write(0, numbers(job), np.zeros(len(ROWS), int), 1)
            [points] = writer.parcels.read(shares, np.dtype(float))
            writer.commit([writer.write(0, {"points": points})], job=job)

    def read(self, path):
        record, [shard] = open_shards(path, "partition")
        files = ("zarr.json", "shard-00000/zarr.json", "shard-00000/points/zarr.json", "shard-00000/points/c.0")
        return record["job"], shard["points"].read(), {"zarr.json", *(f"{record['generation']}/{f}" for f in files)}


KINDS = {"result": Result(), "shards": Shards(), "group": Group(), "file": File()}


class Case(NamedTuple):
    finished_before: bool
    first: tuple[int, bool]  # the job's number, and whether it overwrites
    second: tuple[int, bool]


CASES = {
    "the same job twice": Case(False, (1, False), (1, False)),
    "two jobs": Case(False, (1, False), (2, False)),
    "the second overwrites": Case(False, (1, False), (2, True)),
    "both replace a finished store": Case(True, (1, True), (2, True)),
}


class Killed(BaseException):
    pass


class Writer(threading.Thread):
    """It runs only inside `advance`. Once killed, it can make no further call."""

    running = None

    def __init__(self, *call):
        super().__init__(daemon=True)
        self.call, self.error, self.ended, self.killed = call, None, False, False
        self.go, self.stopped = threading.Semaphore(0), threading.Semaphore(0)
        self.start()

    def run(self):
        self.go.acquire()
        try:
            self.call[0](*self.call[1:])
        except BaseException as error:
            self.error = error
        self.ended = True
        self.stopped.release()

    def advance(self, steps=math.inf):
        if not self.ended:
            Writer.running, self.steps = self, steps
            self.go.release()
            assert self.stopped.acquire(timeout=120)
            Writer.running = None

    def step(self):
        if self.steps == 0:
            self.stopped.release()
            self.go.acquire()
        if self.killed:
            raise Killed
        self.steps -= 1


@pytest.fixture
def stepped(folder, monkeypatch):
    """A step is a call that opens, lists or changes a file, or a request that changes an object."""

    def counted(function, is_step):
        def call(*args, **options):
            if Writer.running and is_step(*args, **options):
                Writer.running.step()
            return function(*args, **options)

        return call

    def on_disk(path=None, *_, **__):
        # Zarr builds an output in its own threads, which all writers share.
        return threading.current_thread() is Writer.running and folder in str(path)

    def on_s3(loop, function, *args, **_):
        return function.__name__ in ("_pipe_file", "_put_file", "_rm_file") or "delete_object" in args

    if "://" in folder:
        monkeypatch.setattr(fsspec.asyn, "sync", counted(fsspec.asyn.sync, on_s3))
        monkeypatch.setattr(location, "REQUESTS", 1)
        monkeypatch.setattr("dmrhbe.stores.shards.REQUESTS", 1)
    else:
        for module, name in [(builtins, "open"), *((os, name) for name in DISK_CALLS)]:
            monkeypatch.setattr(module, name, counted(getattr(module, name), on_disk))
        monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr(results, "ASSEMBLY_BYTES", 48)  # two chunks
    return folder


def begin(folder, kind, case):
    path = f"{folder}/{uuid.uuid4().hex}/out{kind.ending}"
    if "://" not in folder:
        os.mkdir(os.path.dirname(path))
    if case.finished_before:
        kind.write(path, 9, False)
    return path, [Writer(kind.write, path, *each) for each in (case.first, case.second)]


def assert_whole(path, kind, jobs):
    """The store holds one of these jobs, and nothing else lies in it or beside it."""
    job, values, files = kind.read(path)
    assert job in jobs
    np.testing.assert_array_equal(values, numbers(job))
    name = os.path.basename(path)
    assert set(Location.of(path).parent.walk()) == {f"{name}/{file}".rstrip("/") for file in files}


def assert_settled(path, kind, writers):
    through = [writer.call[2:] for writer in writers if writer.error is None]
    for writer in writers:
        if writer.error is not None:
            with pytest.raises((StoreError, InputError), match=REFUSAL):
                raise writer.error
    # Both get through only if the later one may overwrite.
    assert len(through) == 1 or (through and through[1][1])
    assert_whole(path, kind, [job for job, _ in through])


def stopped_at_each_step(folder, kind, case, stride=1):
    """Pairs of writers, of which the first has made ever more steps, until it has made all."""
    for steps in itertools.count(stride // 2, stride):
        path, (first, second) = begin(folder, kind, case)
        first.advance(steps)
        ended = first.ended
        yield path, first, second
        if ended:
            assert steps > 1, "the writer's calls were not counted"
            return


def lives(*on_s3):
    """Every kind and case on a disk. A request to S3 takes far longer than a call to the disk, so there only some."""
    chosen = [*itertools.product(["disk"], KINDS, CASES), *(("s3", *life) for life in on_s3)]
    return pytest.mark.parametrize(("folder", "kind", "case"), chosen, indirect=["folder"])


@lives(("result", "both replace a finished store"), ("file", "two jobs"))
def test_a_writer_stalls_at_any_step_while_another_runs(stepped, kind, case):
    for path, first, second in stopped_at_each_step(stepped, KINDS[kind], CASES[case]):
        second.advance()
        first.advance()
        assert_settled(path, KINDS[kind], (first, second))


@lives(("result", "the same job twice"), ("shards", "two jobs"), ("group", "the second overwrites"))
def test_two_writers_take_turns_at_random(stepped, kind, case):
    rng = np.random.default_rng(list(f"{kind} {case}".encode()))
    for mean_steps in [1, 3] if "://" in stepped else [1, 3, 3, 10, 10, 30]:
        path, writers = begin(stepped, KINDS[kind], CASES[case])
        while not all(writer.ended for writer in writers):
            writers[rng.integers(2)].advance(rng.geometric(1 / mean_steps))
        assert_settled(path, KINDS[kind], writers)


@pytest.mark.parametrize("kind", KINDS)
def test_a_writer_is_killed_and_the_next_clears_what_it_left(stepped, kind):
    case, stride = CASES["the same job twice"], 5 if "://" in stepped and kind != "file" else 1
    for path, first, second in stopped_at_each_step(stepped, KINDS[kind], case, stride):
        first.killed = True
        first.advance()
        second.advance()
        assert second.error is None or "already exists" in str(second.error)
        assert_whole(path, KINDS[kind], [1])


@pytest.mark.parametrize("folder", ["disk"], indirect=True)
@pytest.mark.parametrize("kind", ["result", "shards", "group"])
def test_a_writer_is_killed_while_it_replaces_a_finished_store(stepped, kind):
    for path, first, second in stopped_at_each_step(stepped, KINDS[kind], CASES["both replace a finished store"], 4):
        first.killed = True
        first.advance()
        second.advance()
        assert second.error is None
        assert_whole(path, KINDS[kind], [2])


@pytest.mark.parametrize("code", ["NotImplemented", "PreconditionFailed"])
def test_a_service_that_refuses_conditions_is_written_without_them(s3, monkeypatch, code):
    call = s3fs.S3FileSystem._call_s3

    async def refusing(self, method, *args, **options):
        if "IfMatch" in options:
            raise s3fs.errors.translate_boto_error(botocore.exceptions.ClientError({"Error": {"Code": code}}, method))
        return await call(self, method, *args, **options)

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", refusing)
    Result().write(f"{s3}/out.zarr", 1, False)
    assert_whole(f"{s3}/out.zarr", Result(), [1])


def test_outputs_whose_long_names_begin_alike_are_written_side_by_side(tmp_path):
    first, second = (str(tmp_path / f"{'density_' * 9}{job}.csv") for job in (1, 2))

    def tables():
        File().write(second, 2, False)
        yield pa.table({"value": numbers(1)})

    Output.at(first, False).write(tables(), len(ROWS), {})
    assert [File().read(path)[0] for path in (first, second)] == [1, 2]


POINTS = np.random.default_rng(0).normal(size=(300, 3))


def sums(bandwidth, **options):
    return dmrhbe.build(POINTS, dmrhbe.kernels.Gaussian(bandwidth)).query(POINTS, rtol=0, **options)


@pytest.mark.parametrize("kind", [str, Draft])
def test_an_estimate_never_shows_the_numbers_of_the_job_that_replaced_it(tmp_path, kind):
    path = kind(tmp_path / "out.zarr")
    first, again = sums(0.3, out=path), sums(0.3, out=path, overwrite=True)
    np.testing.assert_array_equal(first.value[:], again.value[:])
    sums(3.0, out=path, overwrite=True)
    with pytest.raises(StoreError, match="value/c.0 .* was replaced"):
        first.value[:]


def test_a_part_that_comes_after_its_draft_was_removed_leaves_nothing(folder):
    store = ResultStore.open(Draft(f"{folder}/out.partial"), {}, len(ROWS))
    remove_result(store.location)
    with pytest.raises(StoreError, match=REFUSAL):
        store.write_part("all", ROWS, {"value": numbers(1)})
    assert not list(Location.of(folder).walk())


STOPPING_JOB = """
import os, signal, sys
import numpy as np
import dmrhbe

path, stop_at, stops = *sys.argv[1:], [signal.SIGSTOP]

def stop(event, args):
    if event == "os.rename" and stop_at in args[1] and stops:
        os.kill(os.getpid(), stops.pop())

sys.addaudithook(stop)
points = np.random.default_rng(0).normal(size=(300, 3))
dmrhbe.build(points, dmrhbe.kernels.Gaussian(0.3)).query(points, rtol=0, out=path)
"""


@pytest.mark.parametrize(("stop_at", "bandwidth"), [("/parts-", 0.3), ("/value/c.0", 3.0)])
def test_a_process_that_was_suspended_is_refused_and_spoils_nothing(tmp_path, stop_at, bandwidth):
    """It stops as it is about to move a file into place. The same job then resumes, or another overwrites."""
    path, expected = tmp_path / "out.zarr", oracle.density(dmrhbe.kernels.Gaussian(bandwidth), POINTS, POINTS)
    with subprocess.Popen([sys.executable, "-c", STOPPING_JOB, path, stop_at], stderr=subprocess.PIPE) as slow:
        try:
            assert os.WIFSTOPPED(os.waitpid(slow.pid, os.WUNTRACED)[1])
            ours = sums(bandwidth, out=path, overwrite=bandwidth != 0.3)
            files = set(path.rglob("*"))
        finally:
            slow.send_signal(signal.SIGCONT)
        assert b"another job has taken over" in slow.communicate(timeout=120)[1]
    assert read_record(Location.of(path), "result")["report"] == ours.report
    np.testing.assert_allclose(zarr.open_array(path / "value", mode="r")[:], expected, rtol=1e-9)
    assert set(path.rglob("*")) == files
