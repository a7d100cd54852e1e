"""A signal over time, from a file as loggers, spreadsheets and people save it. It knows nothing of plants.

`reading.read_signal` shows the stages:

    formats/, table, header    bytes become named columns of text
    layouts, long_format       those become times and values, as they were written
    order                      there is one value at each time, ascending
    smoothing                  noise is noticed, and removed on request

They share `request` (what is wanted), `names` and `units` (what a name says), `cells` and `times` (what the data say),
`choice` (which column and unit to take, or what to ask) and `signal` (the result).
"""

from mfcjax.files.reading import read_signal
from mfcjax.files.request import Keys, Quantity
from mfcjax.files.signal import Signal

__all__ = ["Keys", "Quantity", "Signal", "read_signal"]
