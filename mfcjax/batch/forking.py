"""A forked child has none of its parent's threads, and would wait for ever on ours and on JAX's."""

import functools
import os

from mfcjax.base.errors import InputError

_first_to_work = functools.cache(os.getpid)


def check_not_forked() -> None:
    """Call it before any work for those threads."""
    if _first_to_work() != os.getpid():
        raise InputError(
            "This process was forked from one that had already simulated, and JAX's threads do not survive a fork. "
            'Start it with multiprocessing.get_context("spawn"), or use mfcjax.sweep, which takes all cores itself.'
        )
