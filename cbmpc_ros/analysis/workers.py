"""Runs experiments on this machine's cores, or on a Dask cluster."""

import multiprocessing
import os
import signal
from collections.abc import Generator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool

from cbmpc_ros.analysis.experiment import Outcome, run_experiment
from cbmpc_ros.errors import CbmpcError, InputError
from cbmpc_ros.system import STOP_SIGNALS, die_with_parent, signals_blocked

Jobs = dict[int, list[str]]
Results = Generator[tuple[int, Outcome], None, None]
_AGAIN = "Finished experiments are saved; run the same command again to go on."


def on_cores(description: str, jobs: Jobs, workers: int | None) -> Results:
    """Yield each experiment as it finishes."""
    count = min(workers or len(os.sched_getaffinity(0)), len(jobs))
    if count <= 1:
        yield from (run_experiment(description, *job) for job in jobs.items())
        return
    others = set(multiprocessing.active_children())
    context = multiprocessing.get_context("fork")
    pool = ProcessPoolExecutor(count, context, initializer=_settle, initargs=(os.getpid(),))
    try:
        with signals_blocked():
            futures = [pool.submit(run_experiment, description, *job) for job in jobs.items()]
        for future in as_completed(futures):
            yield future.result()
    except BrokenProcessPool:
        raise CbmpcError(f"A worker process was killed. {_AGAIN}") from None
    finally:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        pool.shutdown()


def _settle(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    die_with_parent(parent)


def on_cluster(description: str, jobs: Jobs, scheduler: str) -> Results:
    """Yield each experiment as it finishes. Dask gives a lost worker's experiments to another."""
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
        futures = [
            client.submit(run_experiment, description, *job, pure=False) for job in jobs.items()
        ]
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                yield future.result()
        except CbmpcError:
            raise
        except Exception as error:
            raise CbmpcError(
                f"The cluster failed: {type(error).__name__}: {error}. Each worker needs this "
                f"version of cbmpc_ros, and the task's file at the same path. {_AGAIN}"
            ) from error
