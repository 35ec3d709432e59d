"""The release's own command meets a state folder that the present code has used."""

import subprocess
from pathlib import Path

import pytest
from click.testing import CliRunner

from encoderd.cli import main
from encoderd.sim.blue import BlueModbus
from encoderd.sim.wire import SerialWire
from tests.integrations.plant import eventually
from tests.outputs.sparkplug.host import Host
from tests.release import installed
from tests.release.upgrade import query, spooled, upgraded
from tests.support.daemon import serial_bus
from tests.support.proxy import reserve_port


def format_of(gateway):
    return query(gateway.state_dir / "calibration.sqlite", "PRAGMA user_version")[0][0]


def calibration(gateway, *words):
    arguments = ["calibration", *words, "-c", gateway.config_path]
    done = CliRunner().invoke(main, list(map(str, arguments)))
    assert done.exit_code == 0, done.output
    return done.stdout


def calibrate_anew(gateway, devices):
    """Stores what the release can still read rightly, along with fields that it does not know."""
    for name, command, fields in [
        ("boom", "preset", {"position": 720}),
        ("dish", "direction", {"direction": "cw"}),
        ("dish", "preset", {"angle": 180}),
        ("slew", "preset", {"position": 1170}),
    ]:
        result, _ = gateway.command(name, command, **fields)
        assert result["ok"], result
    return move_boom(gateway, devices, 720, eighths=3)


def move_boom(gateway, devices, position, eighths):
    """Moves it by eighths of its range, each of which is seen. Returns the new position."""
    boom = devices["boom"]
    for _ in range(eighths):
        boom.shaft.move_by(boom.turn_count / 8)
        position += 360 * boom.turn_count / 8
        gateway.record("boom", lambda record, wanted=position: record["position"] == wanted)
    return position


def test_the_file_stays_in_format_1_until_it_holds_an_overflow(gateway):
    with upgraded(gateway) as (devices, _):
        position = calibrate_anew(gateway, devices)
        assert format_of(gateway) == 1
        move_boom(gateway, devices, position, eighths=2)
        assert gateway.stop() == 0
    assert format_of(gateway) == 2

    backup = gateway.folder / "backup.json"
    backup.write_text(calibration(gateway, "export"))
    calibration(gateway, "forget", "boom", "--yes")
    assert format_of(gateway) == 2
    (gateway.state_dir / "calibration.sqlite").unlink()
    calibration(gateway, "import", backup, "--yes")
    assert format_of(gateway) == 2


@pytest.mark.long
@pytest.mark.timeout(600)
def test_the_release_reads_what_the_present_code_has_put_in_format_1(gateway, release_command):
    with upgraded(gateway) as (devices, _):
        position = calibrate_anew(gateway, devices)
        assert gateway.stop() == 0
        backup = gateway.folder / "backup.json"
        backup.write_text(calibration(gateway, "export"))
        gateway.start(executable=release_command)
        for name, expected in {"boom": position, "dish": 180, "slew": 1170}.items():
            record = gateway.record(name)
            assert (record["position"], record["quality"]) == (expected, "good")
        assert gateway.stop() == 0

        # The release does not know the cause of this doubt.
        (gateway.state_dir / "calibration.sqlite").unlink()
        calibration(gateway, "import", backup, "--yes")
        gateway.start(executable=release_command)
        assert gateway.record("slew")["alarms"] == ["turns_uncertain"]


@pytest.mark.long
@pytest.mark.timeout(600)
def test_the_release_refuses_a_file_with_an_overflow_and_leaves_it_whole(gateway, release_command):
    with upgraded(gateway) as (devices, _):
        position = move_boom(gateway, devices, -405, eighths=5)
        assert gateway.stop() == 0
        path = gateway.state_dir / "calibration.sqlite"
        before = path.read_bytes()
        mark = gateway.mqtt.mark()
        run = [release_command, "run", "-c", gateway.config_path]
        refused = subprocess.run(run, capture_output=True, text=True, timeout=60)
        assert refused.returncode == 1
        assert "has format 2, from a newer encoderd" in refused.stderr
        assert gateway.records("boom", since=mark) == []
        assert path.read_bytes() == before
        gateway.start()
        record = gateway.record("boom")
        assert (record["position"], record["quality"]) == (position, "good")


@pytest.mark.long
@pytest.mark.timeout(600)
def test_the_release_opens_its_folder_after_a_trial_of_the_present_code(gateway, release_command):
    with upgraded(gateway):
        assert gateway.stop() == 0
        gateway.start(executable=release_command)
        running = Path(f"/proc/{gateway.process.pid}/cmdline").read_text()
        assert f"release-{installed.COMMIT}" in running
        # `test_stored_files.py` works these positions out.
        for name, position in {"boom": -405, "dish": 45, "slew": 810}.items():
            record = gateway.record(name)
            assert (record["position"], record["quality"]) == (position, "good")
        assert gateway.record("valve")["alarms"] == ["calibration_uncertain"]
        assert gateway.record("hoist")["alarms"] == ["turns_uncertain"]


@pytest.mark.long
@pytest.mark.timeout(600)
def test_the_release_replays_what_the_present_code_has_spooled(gateway, release_command):
    """Its Sparkplug output cannot name `disagreement`, so it drops such records and says so."""
    names = ("boom", "left", "right")
    encoders = [
        {"name": name, "driver": "blue-modbus", "address": address, "silence_s": 30}
        for address, name in enumerate(names, 1)
    ]
    compared = [*encoders[:2], encoders[2] | {"compare": {"with": "left", "within": 1}}]
    devices = [BlueModbus(address=address).hold(1024 * address) for address in (1, 2, 3)]
    sparkplug = {"group": "plant1"}
    with SerialWire(*devices) as wire, reserve_port() as no_broker:
        offline = {"port": no_broker.getsockname()[1]}
        gateway.start(serial_bus(wire, *compared), mqtt=offline, sparkplug=sparkplug, wait=False)
        gateway.wait_log("disagreement")
        spool = gateway.state_dir / "spool.db"
        eventually(
            lambda: any(each["alarms"] for each in spooled(spool, "records", "left")), "the alarm"
        )
        assert gateway.stop() == 0
        kept = {name: spooled(spool, "records", name) for name in names}
        assert kept["boom"][-1]["velocity"] == 0
        assert kept["left"][-1]["alarms"] == ["disagreement"]

        gateway.start(serial_bus(wire, *encoders), sparkplug=sparkplug, executable=release_command)
        for name, records in kept.items():
            gateway.wait(f"{name}/history", lambda message, last=records[-1]: last in message.json)
            assert gateway.records(name, topic="history")[: len(records)] == records
        host = Host(gateway.mqtt, node=gateway.name, needs_datatypes=False)
        history = host.wait("DDATA", lambda heard: heard.device == "boom" and heard.historical)
        assert history.metrics[0].timestamp == int(kept["boom"][0]["ts"])
        gateway.wait_log("spooled records of another version were dropped")
        assert gateway.stop() == 0


@pytest.mark.parametrize("lacks", ["git", "the commit"])
def test_a_copy_without_history_is_told_why_it_has_no_release(tmp_path, monkeypatch, lacks):
    monkeypatch.setattr(installed, "_ROOT", tmp_path)
    if lacks == "git":
        monkeypatch.setenv("PATH", "")
    with pytest.raises(installed.NoHistory, match="41fdd87 is built from git history"):
        installed.command(environment=tmp_path / ".venv" / "release")
