"""Each signal is raised at a fixed point of the process's life, so no test depends on time."""

import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from tests.support.daemon import PATIENCE_S

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
MODULE, FUNCTION = PROJECT["scripts"]["encoderd"].split(":")
SCRIPT = f"""
import atexit, os, signal, sys
# A process inherits the signals that its parent ignores, as under `nohup`.
signal.signal(signal.SIGHUP, signal.SIG_DFL)
signal.signal(signal.SIGINT, signal.default_int_handler)
number, moment = int(sys.argv.pop(1)), sys.argv.pop(1)
def send(event="", details=()):
    global moment
    if event == "exit" or (event in ("import", "open") and str(details[0]).endswith(moment)):
        moment = "no second time"
        os.kill(os.getpid(), number)
if moment == "exit":
    atexit.register(send, "exit")
sys.addaudithook(send)
from {MODULE} import {FUNCTION}
{FUNCTION}()
"""
START_UP = ["click", "encoderd.cli.options", "encoderd.daemon", "test.yaml", "encoderd.sim.plant"]
BUS = {"name": "a", "port": "absent", "encoders": [{"name": "boom", "driver": "blue-modbus"}]}


@pytest.fixture
def start(gateway):
    """The process signals itself when it imports or opens `moment`."""

    def start(number, moment, words=("run", "--simulate")):
        gateway.configure(BUS)
        command = [sys.executable, "-c", SCRIPT, str(int(number)), moment, *words]
        with (gateway.folder / "test.log").open("a") as log:
            gateway.process = subprocess.Popen([*command, "-c", gateway.config_path], stderr=log)
        return gateway

    return start


@pytest.mark.parametrize("moment", START_UP)
def test_a_reload_during_the_start_is_done_afterwards(start, moment):
    gateway = start(signal.SIGHUP, moment)
    gateway.wait_log("reloaded")
    assert gateway.stop() == 0


@pytest.mark.parametrize("moment", START_UP)
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_stop_during_the_start_has_status_0(start, number, moment):
    assert start(number, moment).process.wait(PATIENCE_S) == 0


def test_a_reload_during_the_stop_does_not_change_the_status(start):
    gateway = start(signal.SIGHUP, "exit")
    gateway.wait_log("boom: online")
    assert gateway.stop() == 0


@pytest.mark.parametrize(
    ("name", "number", "status"),
    [
        ("check", signal.SIGTERM, -signal.SIGTERM),
        ("check", signal.SIGINT, 1),
        ("watch", signal.SIGHUP, -signal.SIGHUP),
        ("record", signal.SIGINT, 0),
    ],
)
def test_an_early_signal_still_ends_another_subcommand(start, name, number, status):
    assert start(number, "click", [name]).process.wait(PATIENCE_S) == status
