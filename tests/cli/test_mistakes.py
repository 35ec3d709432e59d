"""These tests cover typing mistakes, unusual terminals and Ctrl-C."""

import os
import signal
import subprocess
import sys

import pytest
from click.testing import CliRunner

from encoderd import cli
from encoderd.commission.setup.modbus import ModbusFamily
from encoderd.runtime import logs, loop
from tests.support.daemon import ENCODERD, encoderd

PLANT = """
mqtt: {host: 127.0.0.1, port: 1}
state_dir: state
buses:
  - {name: a, port: absent-a, encoders: [{name: boom, driver: rde-modbus, bits: 17}]}
  - {name: b, port: absent-b, encoders: [{name: spindle, driver: tformat}]}
  - {name: c, port: absent-c, encoders: [{name: Kran→, driver: broadcom-35at}]}
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    (tmp_path / "plant.yaml").write_text(PLANT, encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logs, "configure", lambda *_, **__: None)
    return lambda line: CliRunner().invoke(cli.main, line.split(), catch_exceptions=False)


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("chekc", 2, "did you mean 'check'?"),
        ("zero boom", 2, "did you mean 'encoderd send boom zero'?"),
        ("boom zero", 2, "did you mean 'encoderd send boom zero'?"),
        ("preset -c plant.yaml boom 5", 2, "'encoderd send ENCODER preset VALUE'"),
        ("clear-alarms boom", 2, "'encoderd send boom clear_alarms'"),
        ("validate", 2, "did you mean 'check'?"),
        ("check plant.yaml", 2, "in front of the configuration file: -c plant.yaml"),
        ("calibration export plant.yaml", 2, "-c plant.yaml"),
        ("xyzzy", 2, "choose from run, demo"),
        ("demo --port 0 --seconds nan", 2, "must be a number"),
        ("record -c plant.yaml --seconds 1,5", 2, "write 1,5 with a decimal point"),
        ("watch -c plant.yaml --interval 0", 2, "above 0 and up to 1000000, not '0'"),
        ("scan absent --bits 7", 2, "a whole number from 8 to 32, not '7'"),
        ("watch -c plant.yaml bom", 2, "did you mean 'boom'"),
        ("calibration forget -c plant.yaml boom --simulate", 2, "keeps no calibration"),
        ("scan 127.0.0.1:4001", 2, "socket://127.0.0.1:4001"),
        ("scan tcp://127.0.0.1:4001", 2, "socket://127.0.0.1:4001"),
        ("send -c plant.yaml boom zero --simulat", 2, "No such option"),
        ("setup -c plant.yaml boom address --yse", 2, "No such option"),
        ("setup -c plant.yaml boom address 2 -y", 1, "cannot open"),
        ("setup -c plant.yaml Kran→ temperature-offset -5", 2, "it needs --yes"),
        ("eeprom spindle read 0 0 -c plant.yaml", 1, "cannot open"),
        ("eeprom -c plant.yaml spindle write 0 0 1 --yse", 2, "No such option"),
        ("eeprom -c absent.yaml spindle read --help", 0, "PAGE ADDRESS [COUNT]"),
    ],
)
def test_the_answer_names_the_mistake(run, line, status, message):
    result = run(line)
    assert result.exit_code == status
    assert message in result.output


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("send -c plant.yaml boom zero", "may have run"),
        (
            "setup -c plant.yaml boom address 2 --yes",
            "If it has taken the change, set `address: 2`",
        ),
        ("eeprom -c plant.yaml spindle write 0 0 1", "may have been written"),
    ],
)
def test_ctrl_c_in_a_change_does_not_read_as_if_nothing_happened(run, monkeypatch, line, message):
    def interrupted(work):
        if work is not None:
            work.close()
            raise KeyboardInterrupt

    monkeypatch.setattr(loop, "run", interrupted)
    monkeypatch.setattr(ModbusFamily, "check_reachable", lambda _: None)
    result = run(line)
    assert result.exit_code == 1
    assert message in result.stderr


@pytest.mark.parametrize(
    ("name", "number"),
    [("run", signal.SIGTERM), ("demo", signal.SIGINT), ("watch", signal.SIGTERM)],
)
def test_a_stop_during_the_imports_has_status_0(name, number):
    script = (
        "import signal; from encoderd import cli;"
        f"cli.import_module = lambda _: signal.raise_signal({number:d}); cli.main([{name!r}])"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=100)
    assert (done.returncode, done.stderr) == (0, b"")


def test_a_name_that_the_terminal_cannot_show_is_escaped(run):
    done = encoderd("check", "-c", "plant.yaml", env=os.environ | {"PYTHONIOENCODING": "latin-1"})
    assert (done.returncode, done.stderr) == (0, "")
    assert "Kran\\u2192: broadcom-35at" in done.stdout


def test_output_to_a_full_disk_is_one_line():
    with open("/dev/full", "w") as full:  # noqa: PTH123
        done = subprocess.run([ENCODERD, "schema"], stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1
    assert done.stderr == "cannot write the output: No space left on device\n"


@pytest.mark.parametrize("name", cli.SUBCOMMANDS)
def test_the_help_has_no_formulas(run, name):
    result = run(f"{name} --help")
    assert (result.exit_code, "<=" in result.output) == (0, False)
