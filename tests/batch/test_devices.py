"""Several virtual devices, in one process and in two, against one device."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np

from tests.batch.on_devices import results


def test_every_process_gets_the_single_device_results(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    files = [tmp_path / f"{rank}.npy" for rank in range(2)]
    jobs = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.batch.on_devices", file, str(port), str(rank)],
            cwd=Path(__file__).parents[2],
            env=direct,
        )
        for rank, file in enumerate(files)
    ]
    try:
        expected = results(None)
        assert [job.wait(400) for job in jobs] == [0, 0]
    finally:
        for job in jobs:
            job.kill()
    for file in files:
        np.testing.assert_allclose(np.load(file), expected, rtol=1e-8, atol=1e-10)


def test_work_and_results_stay_where_the_data_are():
    command = [sys.executable, "-m", "tests.batch.on_two_devices"]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True, timeout=900)
