"""A library may use a system call that the unit forbids, and then works everywhere but there."""

import shlex
import subprocess
import sys

import pytest
from asyncua.sync import Client

from encoderd.sim.blue import BlueModbus
from encoderd.sim.wire import SerialWire
from tests.deploy import syscall_filter
from tests.deploy.tools import tool
from tests.outputs.opcua.test_gateway import url_of, wait_until
from tests.support.daemon import ENCODERD, PATIENCE_S, serial_bus

FILTERED = [sys.executable, syscall_filter.__file__]


@pytest.fixture
def filtered_encoderd(tmp_path):
    tool("systemd-analyze")
    forbidden = [sys.executable, "-c", "import os; os.setuid(os.getuid())"]
    tried = subprocess.run([*FILTERED, *forbidden], capture_output=True, text=True)
    if "the kernel takes no filter" in tried.stderr:
        pytest.skip("needs seccomp")
    assert "PermissionError" in tried.stderr
    script = tmp_path / "filtered"
    script.write_text(f'#!/bin/sh\nexec {shlex.join([*FILTERED, ENCODERD])} "$@"\n')
    script.chmod(0o755)
    return script


def test_every_output_starts_and_a_zero_is_stored(gateway, filtered_encoderd):
    outputs = {
        "http": {"port": 0},
        "modbus_server": {"port": 0, "slots": {"boom": 0}},
        "opcua": {"port": 0},
        "sparkplug": {"group": "plant"},
        "home_assistant": True,
    }
    with SerialWire(BlueModbus().hold(4096)) as wire:
        bus = serial_bus(wire, {"name": "boom", "driver": "blue-modbus"})
        gateway.start(bus, executable=filtered_encoderd, **outputs)
        gateway.record("boom")
        assert gateway.command("boom", "preset", position=45)[0]["ok"]
        for server in ("status page at", "Modbus TCP server on", "OPC UA server on"):
            gateway.wait_log(server)
        with Client(url_of(gateway), PATIENCE_S) as client:
            position = client.get_node("ns=2;s=boom.Position")
            wait_until(lambda: position.read_data_value(False).Value.Value == 45)
        assert gateway.stop() == 0
    assert "not permitted" not in gateway.log
