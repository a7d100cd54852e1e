"""Fresh processes that start at once: where it is possible, they are forked from one that has only done the imports."""

import contextlib
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor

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


def _command(arguments, folder):
    from mfcjax.cli import main

    os.chdir(folder)
    with open("said.txt", "w") as said:
        for stream in (1, 2):
            os.dup2(said.fileno(), stream)
    sys.argv = ["mfcjax", *arguments]
    main()


def started(*arguments, folder):
    """The command `mfcjax`, under way. What it says goes to the file said.txt."""
    process = context.Process(target=_command, args=(arguments, folder), daemon=True)
    process.start()
    return process
