"""Processes that work beside this one. They are silent, and talk in pickles through a pair of pipes."""

import contextlib
import functools
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable, Sequence
from typing import IO, Any, NamedTuple, TypeVar

T = TypeVar("T")

_MOST_PROCESSES = 4

GONE = (OSError, EOFError, pickle.UnpicklingError)
"""What is raised if a neighbour cannot start, or has failed."""


class Line(NamedTuple):
    """One end of the two pipes. Closing it ends the neighbour."""

    incoming: IO[bytes]
    outgoing: IO[bytes]
    end: Callable[[], object] = lambda: None

    def send(self, message: object) -> None:
        pickle.dump(message, self.outgoing)
        self.outgoing.flush()

    def receive(self) -> Any:
        return pickle.load(self.incoming)

    def close(self) -> None:
        self.end()
        with contextlib.suppress(OSError), self.incoming:
            self.outgoing.close()


def spawned(module: str) -> Line:
    """A new interpreter that runs the module. Its end of the line is its standard input and output."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONSAFEPATH": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    process: Any = subprocess.Popen([sys.executable, "-m", module], env=environment, **pipes)  # pyright: ignore
    return Line(process.stdout, process.stdin, lambda: (process.kill(), process.wait()))


def most_processes() -> int:
    """How many processes should share a piece of work, this one included. Only on Linux is a fork safe."""
    return min(len(os.sched_getaffinity(0)), _MOST_PROCESSES) if sys.platform == "linux" else 1


def has_one_thread() -> bool:
    """False where that cannot be told."""
    try:
        return len(os.listdir("/proc/self/task")) == 1
    except OSError:
        return False


def _end(child: int) -> None:
    with contextlib.suppress(ProcessLookupError, ChildProcessError):  # where SIGCHLD is ignored, it leaves no trace
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)


def forked(serve: Callable[[Line], None]) -> Line:
    """A copy of this process, which must have no threads, that calls `serve`."""
    (their_incoming, outgoing), (incoming, their_outgoing) = os.pipe(), os.pipe()
    if not (child := os.fork()):
        try:
            for end in (incoming, outgoing):
                os.close(end)
            for stream in (1, 2):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
            serve(Line(os.fdopen(their_incoming, "rb"), os.fdopen(their_outgoing, "wb")))
        finally:
            os._exit(0)
    for end in (their_incoming, their_outgoing):
        os.close(end)
    ends = os.fdopen(incoming, "rb"), os.fdopen(outgoing, "wb")
    return Line(*ends, functools.partial(_end, child))


def shared_out(jobs: Sequence[Callable[[], T]], processes: int) -> list[T]:
    """The jobs' results. This process and its forked copies take them in turn."""

    def do_share(first: int, line: Line) -> None:
        line.send([job() for job in jobs[first::processes]])

    with contextlib.ExitStack() as started:
        lines = [
            started.enter_context(contextlib.closing(forked(functools.partial(do_share, first))))
            for first in range(1, min(processes, len(jobs)))
        ]
        shares = [[job() for job in jobs[::processes]], *(line.receive() for line in lines)]
    return [shares[number % processes][number // processes] for number in range(len(jobs))]
