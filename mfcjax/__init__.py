import mfcjax._float64
