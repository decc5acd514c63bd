"""Runs jobs on this machine's cores, or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from cbmpc_ros.errors import CbmpcError, InputError
from cbmpc_ros.system import STOP_SIGNALS, die_with_parent, signals_blocked

Job = TypeVar("Job")
Done = TypeVar("Done")

# What a forked worker does with each job. It is inherited, and so need not be picklable.
_work: Callable[[Any], Any]
# CasADi is not thread-safe, and a Dask worker may have several threads.
_one_at_a_time = threading.Lock()


def on_cores(
    work: Callable[[Job], Done], jobs: Sequence[Job], workers: int | None, advice: str
) -> Generator[Done, None, None]:
    """Yield `work(job)` for each job as it finishes. Closing the generator ends the workers.

    Args:
        work: What to do with a job.
        jobs: In the order in which to begin them.
        workers: The number of processes, or None for one a core.
        advice: What to tell the user if a worker is lost.
    """
    count = min(workers or len(os.sched_getaffinity(0)), len(jobs))
    # A worker of the user's own pool may have no children.
    if count <= 1 or multiprocessing.current_process().daemon:
        yield from map(work, jobs)
        return
    others = set(multiprocessing.active_children())
    context = multiprocessing.get_context("fork")
    pool = ProcessPoolExecutor(count, context, initializer=_settle, initargs=(os.getpid(), work))
    try:
        with signals_blocked():
            futures = [pool.submit(_in_fork, job) for job in jobs]
        for future in as_completed(futures):
            yield future.result()
    except BrokenProcessPool:
        raise CbmpcError(f"A worker process was killed. {advice}") from None
    finally:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        pool.shutdown()


def _settle(parent: int, work: Callable[[Any], Any]) -> None:
    global _work
    _work = work
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    die_with_parent(parent)


def _in_fork(job: Any) -> Any:
    return _work(job)


def on_cluster(
    work: Callable[[Job], Done], jobs: Sequence[Job], scheduler: str, advice: str
) -> Generator[Done, None, None]:
    """Yield `work(job)` for each job as it finishes. Dask gives a lost worker's jobs to another.

    Args:
        work: What to do with a job. It is pickled.
        jobs: In the order in which to begin them.
        scheduler: The address of a Dask scheduler.
        advice: What to tell the user if the cluster fails.
    """
    try:
        import distributed
    except ImportError:
        raise CbmpcError("`--scheduler` needs Dask. Run `pip install distributed`.") from None
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at '{scheduler}' ({error}). Give the address that "
            "`dask scheduler` prints, such as tcp://127.0.0.1:8786."
        ) from None
    with client:
        futures = [client.submit(_alone, work, job, pure=False) for job in jobs]
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                yield future.result()
        except CbmpcError:
            raise
        except Exception as error:
            raise CbmpcError(
                f"The cluster failed: {type(error).__name__}: {error}. Each worker needs this "
                f"version of cbmpc_ros, and the task's file at the same path. {advice}"
            ) from error


def _alone(work: Callable[[Job], Done], job: Job) -> Done:
    with _one_at_a_time:
        return work(job)
