"""From a path to a table, within limits of size. The content tells the format: the extension is often wrong."""

import re
import stat
from pathlib import Path

from mfcjax.base.errors import InputError
from mfcjax.base.text import decode
from mfcjax.files.formats import delimited, gpx, matlab, workbook
from mfcjax.files.request import Keys, Quantity
from mfcjax.files.signal import MAX_SAMPLES
from mfcjax.files.table import TextTable

MAX_BYTES = 200_000_000
SHORTEN = "Keep only the rows and columns that you need."
_NOT_READ = {  # by their first bytes: the format, and what converts it
    (b"MDF     ", b"UnFinMF "): ("ASAM MDF", "asammdf"),
    (b"ULog\x01\x12\x35",): ("PX4's ULog", "ulog2csv, of pyulog"),
    (b"TDSm",): ("LabVIEW's TDMS", "npTDMS"),
    (b"#ROSBAG V",): ("a ROS bag", "rostopic echo -p"),
    (b"\x89MCAP",): ("MCAP", "PlotJuggler"),
    (b"PAR1\x15",): ("Parquet", "pandas"),
    (b"\x89HDF\r\n",): ("HDF5", "h5py or pandas"),
}


def load(path: Path, quantity: Quantity, keys: Keys, is_signal: bool = True) -> TextTable:
    data = _read(path)
    if data.startswith(workbook.SIGNATURES):
        return workbook.load(data, keys.sheet, is_signal)
    if matlab.SIGNATURE.match(data):
        return matlab.load(data, quantity, keys)
    if binary := [known for signatures, known in _NOT_READ.items() if data.startswith(signatures)]:
        name, converter = binary[0]
        raise InputError(f"The file is binary: {name}, which is not read. Export it as CSV, with {converter}.")
    if keys.sheet is not None:
        raise InputError("This is a text file, which has no sheets. Remove sheet from [reference].")
    text = _text(data)
    if gpx.XML.match(text):
        return gpx.load(text)
    if text.count("\n") > MAX_SAMPLES:
        raise InputError(f"The file has more lines than the limit of {MAX_SAMPLES:,}. {SHORTEN}")
    return delimited.load(text, has_time=keys.time_step is None, is_signal=is_signal)


def _read(path: Path) -> bytes:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError("This is a folder or a device, not a file. Check file in [reference].")
        with path.open("rb") as file:
            most = gpx.MAX_BYTES if gpx.XML.match(decode(file.read(4096))) else MAX_BYTES
        if status.st_size > most:
            raise InputError(f"The file is larger than the limit of {most // 10**6} MB. {SHORTEN}")
        return path.read_bytes()
    except InputError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"The file cannot be read ({cause}). Check file in [reference].") from None


def _text(data: bytes) -> str:
    text = decode(data).replace("\0", "")  # some loggers pad their cells with it
    if not text or text.isspace():
        raise InputError("The file is empty. It needs a column of times and a column of values.")
    start = text[:10_000]
    if len(re.findall(r"[\x01-\x08\x0e-\x1a]", start)) > len(start) / 50:
        raise InputError("The file is binary, not a table. Unpack it, or export it as CSV or xlsx.")
    return text
