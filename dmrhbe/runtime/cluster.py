"""Tasks on a `distributed` cluster. Each is seeded and has a lineage, so Dask redoes what a dead worker held."""

from __future__ import annotations

import contextlib
import os
import queue
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any, cast

import dask
import numpy as np
from dask.delayed import Delayed
from distributed import Client, Future, KilledWorker, rejoin, secede
from distributed.comm import CommClosedError
from distributed.scheduler import NoValidWorkerError, NoWorkerError

from dmrhbe.errors import ClusterError, InputError, StoreError
from dmrhbe.runtime.runner import Handle, Part, Runner, T, current_client, refuse_inherited, this_worker
from dmrhbe.runtime.workers import check_workers, failed_on, first_value, holding_up, own_memory, working_threads

POLL_SECONDS = 1.0  # A call that waits looks at the workers this often.
REDEAL_GROWTH = 1.25  # Once the threads have grown by this factor, it pays to deal the work out again.
MAX_FRUITLESS_ROUNDS = 6  # A stage is given up after it has lost workers this often in a row with no task finished.
STANDSTILL_SECONDS = 30.0  # A call is given up once only paused workers have had work for this long.
UNLIMITED_BYTES = 1 << 50  # This stands in for the memory limit of a worker that has none.
DYING = (
    "workers die whenever they take up this work, most likely for want of memory: give them more, or lower shard_rows"
)
PAUSED = (
    "the worker {} has been paused for {:g} s, most likely for want of memory, and the call cannot go on without it: "
    "free its memory or restart it, and call again"
)
FORGOTTEN = "Dask could not redo the work of a lost worker, and has not kept the cause: call again, to see it or go on"
LOST = "the index is lost, as the Dask cluster was restarted or closed, or it was cancelled: build or load it again"


class ClusterRunner(Runner):
    client: Client
    first_value = staticmethod(first_value)

    def __init__(self, client: Client) -> None:
        if client.asynchronous:
            raise InputError("an asynchronous Dask client cannot wait for results: make one with asynchronous=False")
        self.client, self.addresses, self._process = client, list[str](), os.getpid()
        self._has_failed = False  # whether any stage has ended in an error
        self.refresh()

    def refresh(self) -> None:
        refuse_inherited(self.client)
        if self._process != os.getpid():
            raise InputError("this index lives on the cluster of the parent of a forked process: build one here")
        with self._in_our_words():
            threads = working_threads(self.client, look_for_pauses=False)
            if sorted(threads) != self.addresses:
                check_workers(self.client, list(threads))
                self.addresses, workers = sorted(threads), self.client.scheduler_info(n_workers=-1)["workers"]
                self.slots = [number for number, address in enumerate(self.addresses) for _ in range(threads[address])]
                shares = [(w["memory_limit"] or UNLIMITED_BYTES) // w["nthreads"] for w in workers.values()]
                self.memory, self.own_memory = min(shares, default=UNLIMITED_BYTES), own_memory(self.client, workers)

    def submit(
        self, function: Callable[..., T], *args: Any, home: int | None = None, pinned: bool = False, rank: int = 0
    ) -> Handle[T]:
        name = getattr(function, "__name__", "read").strip("_")
        options: dict[str, Any] = {"key": f"dmrhbe_{name}-{uuid.uuid4().hex}", "priority": -rank}
        if home is not None:
            options |= {"workers": [self.addresses[home % self.workers]], "allow_other_workers": not pinned}
        with self._in_our_words():
            return cast(Handle[T], self.client.submit(function, *args, **options))

    def part(self, part: Part, home: int | None = None) -> Handle[np.ndarray]:
        if isinstance(part, Delayed):
            with self._in_our_words():
                return cast(Handle[np.ndarray], self.client.compute(part))
        if callable(part):
            return self.submit(part, home=home)
        # An array in memory travels inside its task: scattered data would die with its worker.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            return self.submit(np.asarray, np.ascontiguousarray(part), home=home)

    def as_completed(self, stage: Callable[[], Sequence[Handle[T]]], pinned: bool = True) -> Iterator[tuple[int, T]]:
        fruitless = 0
        while True:
            waiting, threads = dict(enumerate(cast(Sequence[Future], stage()))), self.threads
            count = len(waiting)
            try:
                with _thread_given_back():
                    yield from self._wait(waiting, pinned)
            except Exception:
                self._has_failed = True
                raise
            finally:
                # Not `Client.cancel`, on which the scheduler drops the client if a dependent has no future of its own.
                for future in waiting.values() if pinned else ():
                    future.release()
            if not waiting:
                return
            self.refresh()
            fruitless = fruitless + (self.threads <= threads) if len(waiting) == count else 0
            if fruitless == MAX_FRUITLESS_ROUNDS:
                raise ClusterError(DYING)

    def compute(self, tasks: list[Delayed]) -> Sequence[Any]:
        with self._in_our_words():
            futures = self.client.compute(tasks)
        return self.gather(futures)

    def delayed(self, handle: Handle[Any]) -> Delayed:
        # A collection is computed by the default client, and no other scheduler knows our futures.
        return cast(Delayed, dask.delayed(handle)) if self.client is current_client() else super().delayed(handle)

    def retry(self, handles: Iterable[Handle[Any]]) -> None:
        if failed := [future for future in cast(Iterable[Future], handles) if self._ends_in_error(future)]:
            # The scheduler has retried them by the time that the client misses a key of which it holds no future.
            with self._in_our_words(), contextlib.suppress(KeyError):
                self.client.retry(failed)

    def homes(self, handles: Sequence[Handle[Any]]) -> list[int]:
        futures = cast(list[Future], list(handles))
        with self._in_our_words():
            holders, numbers = self.client.who_has(futures), {a: i for i, a in enumerate(self.addresses)}
        loads, homes = [0] * self.workers, [-1] * len(futures)
        share, spare = divmod(len(futures), self.workers)
        for place, future in enumerate(futures):
            found = sorted(numbers[a] for a in holders.get(future.key, ()) if a in numbers)
            if (home := next((n for n in found if loads[n] < share + (spare > 0)), -1)) >= 0:
                homes[place], loads[home], spare = home, loads[home] + 1, spare - (loads[home] == share)
        for place in np.flatnonzero(np.array(homes) < 0).tolist():
            homes[place] = loads.index(min(loads))
            loads[homes[place]] += 1
        return homes

    def names(self) -> list[str]:
        return self.addresses

    def _ends_in_error(self, future: Future) -> bool:
        """A task that was under way when a call failed may yet fail for the same cause, so this waits for it."""
        if future.done() or not self._has_failed:
            return bool(future.status == "error")
        try:
            self.gather([self.submit(id, future)])
        except ClusterError:
            raise
        except Exception:
            return True
        return False

    def _wait(self, waiting: dict[int, Future], pinned: bool) -> Iterator[tuple[int, Any]]:
        """Empty `waiting`, but return early if pinned work should be dealt out again."""
        ready: queue.SimpleQueue[int] = queue.SimpleQueue()
        for number in waiting:
            waiting[number].add_done_callback(lambda _, number=number: ready.put(number))
        looked, seen, patience = time.monotonic(), set(self.addresses), 5 * POLL_SECONDS
        moved = looked  # when the work was last seen to go on
        while waiting:
            with self._in_our_words():
                if time.monotonic() > looked + POLL_SECONDS:
                    looked, threads = time.monotonic(), working_threads(self.client, look_for_pauses=True)
                    if not (paused := holding_up(self.client)):
                        moved = time.monotonic()
                    elif looked > moved + STANDSTILL_SECONDS:
                        raise ClusterError(PAUSED.format(paused[0], STANDSTILL_SECONDS))
                    if threads.keys() - seen:
                        check_workers(self.client, list(threads))
                        seen |= threads.keys()
                    if pinned and (
                        set(self.addresses) - threads.keys() or sum(threads.values()) >= REDEAL_GROWTH * self.threads
                    ):
                        return
                try:
                    number = ready.get(timeout=POLL_SECONDS)
                    value = waiting[number].result(timeout=patience)
                except queue.Empty:
                    continue
                except StoreError as error:
                    if (worker := failed_on(self.client, waiting[number])) and worker not in str(error):
                        raise StoreError(f"on the worker {worker}: {error}") from error
                    raise
                except AttributeError as error:
                    # A retry clears a task's error. If another still blames that task, Dask fails to raise it.
                    if waiting[number].status == "error" and waiting[number].exception() is None:
                        raise ClusterError(FORGOTTEN) from error
                    raise
                except TimeoutError:  # the result may have died with its worker
                    if waiting[number].status == "error":
                        raise
                    ready.put(number)
                    patience *= 2
                    continue
            del waiting[number]
            yield number, value
            moved = time.monotonic()

    @contextlib.contextmanager
    def _in_our_words(self) -> Iterator[None]:
        if self.client.status not in ("running", "connecting"):
            raise ClusterError("the Dask client is closed, and an index lives on its workers: build or load it again")
        try:
            yield
        except KilledWorker as error:
            raise ClusterError(f"{DYING} (the last was {error.last_worker.address})") from error
        except (NoWorkerError, NoValidWorkerError) as error:
            raise ClusterError(f"the Dask cluster has had no workers for this work: {error}") from error
        except (CancelledError, CommClosedError) as error:
            raise ClusterError(LOST) from error
        except (OSError, RuntimeError, AttributeError) as error:
            if self.client.status == "running" and "Timed out trying to connect" not in str(error):
                raise
            raise ClusterError(f"the Dask scheduler cannot be reached: {LOST}") from error


@contextlib.contextmanager
def _thread_given_back() -> Iterator[None]:
    """Under `processes=False` an index reaches a task unpickled. It must not wait on a thread that it needs."""
    with contextlib.ExitStack() as stack:
        if this_worker() is not None:
            with contextlib.suppress(KeyError):  # The thread has left the pool already, as under `worker_client`.
                secede()
                stack.callback(rejoin)
        yield
