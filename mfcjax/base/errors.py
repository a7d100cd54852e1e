"""The errors and warnings that are addressed to users."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy; the command line exits with status 2."""


class NoGuarantee(InputError):
    """The theorems do not apply to this loop. The message says why."""


class ClusterError(OSError):
    """The cluster has failed the study. The command line exits with status 1."""


class StudyWarning(UserWarning):
    """The study can run, but something about it deserves a look."""


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a misspelt name: it offers the nearest right one, or else lists them all."""
    known = list(known)
    folded = {k.lower(): k for k in known}
    typed = str(name).lower()
    nearest = [folded[k] for k in difflib.get_close_matches(typed, folded, n=1)]
    nearest = [k for k in known if k.lower().endswith("." + typed)] or nearest
    if nearest:
        return InputError(f"Unknown {kind} {name!r}. Did you mean {' or '.join(map(repr, nearest))}?")
    return InputError(f"Unknown {kind} {name!r}. Choose from: {', '.join(known)}.")
