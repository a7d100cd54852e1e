"""The way into a worker. It is sent as text with every task, so it works whatever is installed there.

dask waits for ever on a task that a worker cannot unpickle. So a task holds only text and bytes, and the bytes are
opened once the worker's software is known to be the client's. The scheduler needs no mfcjax at all.
"""

import pickle


def enter(wanted: str, call: bytes, *arguments: bytes) -> bytes | tuple[str, str]:
    """The pickled result of `call(*arguments)`. A worker with other software gives its name and what it has."""
    from distributed import get_worker

    try:
        from mfcjax.batch.running.parcel import software

        found = software()
    except Exception as error:  # an installation can be broken in any way
        found = f"another version of mfcjax, or none ({type(error).__name__}: {error})"
    if found != wanted:
        return str(get_worker().name), found
    return pickle.dumps(pickle.loads(call)(*arguments))
