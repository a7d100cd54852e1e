from mfcjax.cli import app

app(prog_name="mfcjax")
