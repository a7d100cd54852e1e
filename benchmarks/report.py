"""The flagship's report: the seconds to write it, its size, and the seconds until Chromium has drawn its explorer."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
from common import table, timed, whole_command
from playwright.sync_api import sync_playwright

FLAGSHIP = Path(__file__).parents[1] / "studies" / "peaking_map.toml"
FOUR_MILLION = """scenario = "acceleration"
metrics = ["peak_torque", "precision", "peak_slip"]
[sweep]
controller = ["mfc", "single_loop"]
epsilon = { log = [0.02, 0.25], n = 100 }
inconsistency_kmh = { linear = [-20, 20], n = 100 }
mu = { linear = [0.5, 1], n = 200 }
"""


def seconds_to_open(browser, path):
    with browser.new_context(offline=True) as context:
        page = context.new_page()
        return timed(lambda: (page.goto(path.as_uri()), page.wait_for_selector("#explorer[data-ready]")))[0]


with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
    browser, rows = driver.chromium.launch(executable_path=shutil.which("chromium")), []
    Path(folder, "large.toml").write_text(FOUR_MILLION)
    for label, study in (("the flagship", FLAGSHIP), ("4,000,000 runs", Path(folder, "large.toml"))):
        out = Path(folder, study.stem)
        whole_command("-m", "mfcjax", "run", study, "--out", out)
        writing = np.median([whole_command("-m", "mfcjax", "report", out)[0] for _ in range(3)])
        opening = np.median([seconds_to_open(browser, out / "report.html") for _ in range(5)])
        rows.append((label, f"{writing:.1f}", f"{(out / 'report.html').stat().st_size / 1e6:.1f}", f"{opening:.1f}"))
    table(("", "`mfcjax report`, seconds", "page, MB", "seconds to open"), *rows)
