"""Fresh processes that start at once: where it is possible, they are forked from one that has only done the imports."""

import contextlib
import itertools
import multiprocessing
import os
import pkgutil
import sys
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

if "forkserver" in multiprocessing.get_all_start_methods():
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["dask.array", "distributed", "h5netcdf", "llvmlite.binding", "mfcjax.cli", "mfcjax.study.api"]
    )
else:
    context = multiprocessing.get_context("spawn")


def _call(function, arguments, folder, env):
    os.environ.update(env)
    with contextlib.chdir(folder):
        return function(*arguments)


def elsewhere(function, *arguments, folder, **env):
    """What `function` gives in a process that has compiled nothing yet."""
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_call, function, arguments, folder, env).result()


def _command(arguments, folder, method, calls, how):
    from mfcjax.cli import main

    def counted(*given):
        if next(count) == calls:
            os.kill(os.getpid(), how)
        return uncounted(*given)

    count, uncounted = itertools.count(), pkgutil.resolve_name(method)
    os.chdir(folder)
    with open("said.txt", "w") as said:
        for stream in (1, 2):
            os.dup2(said.fileno(), stream)
    sys.argv = ["mfcjax", *arguments]
    with mock.patch(method, counted):
        main()


def signalled(*arguments, folder, how, at, after=0):
    """What the command `mfcjax` says and its exit status, if it gets a signal `at` a method, `after` so many calls."""
    process = context.Process(target=_command, args=(arguments, folder, at, after, how), daemon=True)
    process.start()
    process.join()
    return (folder / "said.txt").read_text(), process.exitcode
