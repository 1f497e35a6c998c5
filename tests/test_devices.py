import json
import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
import spread
from helpers import assert_close

import jaxinv as ji


def start(*arguments, devices=4):
    return subprocess.Popen(
        [sys.executable, spread.__file__, *map(str, arguments)],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    try:
        output, errors = process.communicate(timeout=900)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return [np.array(each) for each in json.loads(output.splitlines()[-1])], errors


def serial(case):
    return [np.array(each) for each in getattr(spread, case)(None)]


@pytest.mark.parametrize(
    ("case", "devices"),
    [
        ("kernels", 4),
        *(
            pytest.param(*case, marks=pytest.mark.long)
            for case in [
                ("columns", 2),
                ("columns", 4),
                ("methods", 2),
                ("frequencies", 2),
                ("simulator", 2),
            ]
        ),
    ],
)
def test_devices_give_the_serial_result(case, devices):
    assert_close(finish(start(case, devices))[0], serial(case), 1e-8)


@pytest.mark.long
def test_a_failed_solve_leaves_no_device_waiting():
    assert finish(start("failures", 4))[0] == [True, "solver_failure"]


def test_each_device_holds_its_share_of_the_fields():
    assert finish(start("shares", 4))[0] == [6, 6, 6, 6]


def test_a_gradient_by_adjoint_solves_gathers_only_the_data():
    gathered, data = np.transpose(finish(start("gathered", 4))[0])
    assert gathered.tolist() == data.tolist()


@pytest.mark.long
def test_two_of_three_processes_resume_and_give_the_serial_result_and_one_reports(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    path = tmp_path / "run.zip"
    processes = [start("processes", address, index, path, devices=1) for index in range(3)]
    try:
        (first, shown), (second, silent), _ = map(finish, processes)
    finally:
        for process in processes:
            process.kill()
    assert_close(first, serial("resistivity"), 1e-8)
    assert_close(second, first, 0)
    assert_close(spread.outcome(ji.io.read_result(path)), [x.tolist() for x in first], 0)
    assert "solves" in shown
    assert "solves" not in silent


def test_bad_devices():
    for devices in ([0], [], jax.devices()[:1] * 2):
        with pytest.raises(TypeError, match="distinct devices"):
            spread.CHAIN.forward(devices=devices)
    mesh = jax.sharding.Mesh([jax.devices()[:1]], ("frequencies", "sources"))
    with pytest.raises(ValueError, match="either the frequencies or the sources"):
        spread.CHAIN.forward(devices=mesh)
