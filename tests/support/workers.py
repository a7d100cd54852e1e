"""dask workers on loopback, each in a process of its own."""

import asyncio
import logging
import os
import sys

import filelock
from distributed import Worker
from processes import context

from mfcjax.batch import cache, worker


def tasks(folder):
    """(runs, whether with gradients) for each task that the workers of this folder have finished."""
    lines = (folder / "tasks").read_text().splitlines() if (folder / "tasks").exists() else []
    return [(int(line.split()[0]), line.endswith("True")) for line in lines]


def kill_one_after(folder, more):
    """Under the workers' lock, so that neither side reads what the other has half written."""
    with filelock.FileLock(folder / "lock"):
        (folder / "die").write_text(str(len(tasks(folder)) + more))


def kernel_counts():
    return cache.counts


def _watch(folder):
    """Log each task. Die at the end of one, once there have been as many as the file `die` says."""
    unwatched = worker.solve

    def solve(values, packed):
        solved = unwatched(values, packed)
        with filelock.FileLock(folder / "lock"):
            if (folder / "die").exists() and len(tasks(folder)) >= int((folder / "die").read_text()):
                (folder / "die").unlink()
                os._exit(1)
            with (folder / "tasks").open("a") as log:
                print(len(solved.status), bool(solved.gradients), file=log)
        return solved

    worker.solve = solve


def _serve(address, name, folder, kernels, software):
    os.environ["MFCJAX_CACHE"] = str(kernels)
    sys.modules["plants"] = None
    logging.disable()
    _watch(folder)
    if software == "older":
        sys.modules[worker.__name__] = None
    elif software == "other jax":
        cache.versions()["jax"] = "0.0.1"

    async def serve():
        options = {"host": "127.0.0.1", "nthreads": 1, "dashboard_address": None, "local_directory": str(folder)}
        async with Worker(address, name=name, **options) as serving:
            await serving.finished()

    asyncio.run(serve())


def start(address, name, folder, kernels, software=None):
    process = context.Process(target=_serve, args=(address, name, folder, kernels, software), daemon=True)
    process.start()
    return process
