# MOVED
from mfcjax.plot.style import png  # noqa: F401


def arrange(figure: object) -> None:
    """Matplotlib lays figures out: delete the call."""
