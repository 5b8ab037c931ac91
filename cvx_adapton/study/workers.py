"""Where jobs run. Records come back to the caller, so workers need no shared disk."""

from collections.abc import Generator
from concurrent.futures import BrokenExecutor, as_completed

from .._errors import InputError
from .jobs import Job, Record, record_of, run_job

_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def _warm_cache(jobs: list[Job]) -> None:
    """Compile here once, on a moment's work, so that the workers do not each do it."""
    if learners := [job for job in jobs if job["controller"]["kind"] not in ("no-control", "lqg", "fixed")]:
        run_job(
            learners[0] | {"times": [100], "controller": {"kind": "known-model"}, "set": {"length": 1, "radius": 1e6}}
        )


def locally(jobs: list[Job], workers: int) -> Generator[Record]:
    """In so many processes; with one, in this process."""
    from loky import ProcessPoolExecutor

    if workers == 1 or len(jobs) < 2:
        yield from map(run_job, jobs)
        return
    _warm_cache(jobs)
    left, size = dict(enumerate(jobs)), min(workers, len(jobs))
    while left:
        # A dead process takes its pool with it. The first job left then runs alone, to show if it is the cause.
        batch = list(left) if size > 1 else [next(iter(left))]
        pool, broken = ProcessPoolExecutor(size, timeout=5, env=_ONE_THREAD), False
        try:
            futures = {pool.submit(run_job, left[index]): index for index in batch}
            for future in as_completed(futures):
                record = future.result()
                del left[futures[future]]
                yield record
        except BrokenExecutor:
            broken = True
        finally:
            pool.shutdown(kill_workers=bool(left))
        if broken and size == 1:
            yield record_of(left.pop(batch[0]), "crashed", "Its process died, perhaps for lack of memory.")
        size = 1 if broken else min(workers, len(left))


def on_cluster(jobs: list[Job], address: str) -> Generator[Record]:
    """On a Dask cluster, whose scheduler gives a dead worker's jobs to the others."""
    try:
        import distributed
    except ImportError:
        raise InputError('A scheduler needs Dask. Install the "dask" extra: pip install ".[dask]".') from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address} ({error}). Start one with: dask scheduler.") from None
    with client:
        futures = {client.submit(run_job, job, pure=False): job for job in jobs}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                record = future.result()
            except Exception as error:  # it killed several workers, or they lack this package
                record = record_of(futures[future], "crashed", repr(error))
            yield record
