"""A cluster of two workers on loopback. They have neither the plant's code nor our cache."""

import os
import subprocess
import sys
import threading
import time

import pytest
import xarray as xr
from distributed import Client, LocalCluster
from plants import chain
from typer.testing import CliRunner

import mfcjax
from mfcjax.cli import app

STUDY = {"samples": 60_000, "seed": 3, "sweep": {"epsilon": [0.01, 0.1]}}
SAMPLE = {"plant.push": {"normal": [0, 1]}}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", protocol="tcp", dashboard_address=None) as scheduler,
        Client(scheduler) as client,
    ):
        workers = []
        for name in ("first", "second"):
            home = tmp_path_factory.mktemp(name)
            env = {key: value for key, value in os.environ.items() if key not in ("XLA_FLAGS", "PYTHONPATH")} | {
                "MFCJAX_CACHE": str(home)
            }
            line = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler.scheduler_address, "--name", name]
            line += ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
            workers.append(subprocess.Popen(line, cwd=home, env=env, stderr=subprocess.DEVNULL))
        try:
            client.wait_for_workers(2, timeout=120)
            yield client, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def test_killing_a_worker_in_mid_study_changes_nothing(cluster, tmp_path):
    client, workers = cluster
    done, killed_at = threading.Event(), []

    def kill_one():
        while len(kept := list(tmp_path.glob(".mfcjax/*/*.npz"))) < 2 and not done.is_set():
            time.sleep(0.002)
        workers[0].kill()
        killed_at.append(len(kept))

    killer = threading.Thread(target=kill_one)
    killer.start()
    try:
        found = mfcjax.monte_carlo(chain(2), SAMPLE, client=client, out=tmp_path, **STUDY)
    finally:
        done.set()
        killer.join()
    assert 2 <= killed_at[0] < 14  # of 15 chunks
    xr.testing.assert_equal(found, mfcjax.monte_carlo(chain(2), SAMPLE, **STUDY))
    counts = client.submit(eval, "dict(__import__('mfcjax.batch.cache').batch.cache.counts)").result()
    assert counts == {"compiled": 1}


def test_the_command_line_takes_a_scheduler(cluster, tmp_path):
    (tmp_path / "p.py").write_text("from plants import chain\n\ndef scenario():\n    return chain(2)")
    (tmp_path / "a.toml").write_text('scenario = "p.py:scenario"\n[sweep]\nplant.push = [1, 2, 3, 4, 5, 6, 7]')
    arguments = ["run", str(tmp_path / "a.toml"), "--out", str(tmp_path / "out"), "--scheduler"]
    result = CliRunner().invoke(app, [*arguments, cluster[0].scheduler.address], catch_exceptions=False)
    assert result.exit_code == 0
    assert mfcjax.load(tmp_path / "out")["precision"].values == pytest.approx(
        [0.005 * n for n in range(1, 8)], rel=1e-3
    )
    assert CliRunner().invoke(app, [*arguments, ""]).exit_code == 2
