"""The real command, seen through an independent MQTT client."""

import contextlib
import json
import signal
import socket
import time
from itertools import pairwise

import pytest

from encoderd.sim.blue import BlueModbus
from encoderd.sim.rde import RdeCommand, RdeModbus, RdeStream
from encoderd.sim.wire import DeviceServer, SerialWire
from tests.support.daemon import encoderd, serial_bus
from tests.support.every_driver import VARIANTS, bus_entry

FIELDS = "ts seq angle turns counts position rpm temperature alarms quality velocity"
BOOM = {"name": "boom", "driver": "blue-modbus", "refresh_hz": 20}
GATE = {"name": "gate", "driver": "rde-modbus", "bits": 12, "refresh_hz": 20}
DISH = {"name": "dish", "driver": "rde-stream", "bits": 20, "refresh_hz": 100}
VALVE = {"name": "valve", "driver": "rde-command", "bits": 14, "code": "gray", "refresh_hz": 20}


@pytest.fixture
def wires():
    with contextlib.ExitStack() as stack:
        yield {
            "boom": stack.enter_context(SerialWire(BlueModbus().hold(1800 * 16384 + 2314))),
            "gate": stack.enter_context(DeviceServer(RdeModbus(12).hold(1024))),
            "dish": stack.enter_context(SerialWire(RdeStream(20).hold(1 << 19))),
            "valve": stack.enter_context(SerialWire(RdeCommand(14, code="gray").hold(383))),
        }


def buses(wires, *encoders):
    return [serial_bus(wires[each["name"]], each, name=each["name"]) for each in encoders]


def test_four_buses_each_command_and_a_restart(gateway, wires):
    wires["boom"].devices[0].temperature = 53
    gateway.start(*buses(wires, BOOM, GATE, DISH, VALVE))
    boom = gateway.record("boom", lambda record: record["rpm"] is not None)
    assert list(boom) == FIELDS.split()
    assert boom["ts"] == pytest.approx(time.time() * 1000, abs=30_000)
    assert list(boom.values())[2:] == [50.844727, 1800, 2314, 648050.844727, 0, 53, [], "good", 0]
    angles = [gateway.record(name)["angle"] for name in ("gate", "dish", "valve")]
    assert angles == [90, 180, 8.415527]

    for name in wires:
        gateway.wait(f"{name}/availability", "online")
        gateway.wait(f"{name}/alarm", lambda message: message.json["active"] == [])
        assert gateway.wait(f"{name}/calibration").json == {
            "ts": None,
            "direction": "cw",
            "offset": 0,
            "per_turn": 360,
        }
        assert gateway.command(name, "direction", direction="ccw")[0]["ok"]
        result, record = gateway.command(name, "zero")
        assert list(result) == ["ts", "id", "command", "ok", "applied"]
        assert (result["applied"], record["position"]) == (
            "host" if name == "dish" else "device",
            0,
        )
        assert gateway.command(name, "preset", angle=45)[1]["position"] == 45
        assert gateway.command(name, "clear_alarms")[0]["remaining"] == []
    assert "boom: zero done in the encoder" in gateway.log
    assert "after=45.0" in gateway.log
    dish = gateway.records("dish")
    assert all(b["seq"] > a["seq"] and b["ts"] > a["ts"] for a, b in pairwise(dish))

    since = gateway.mqtt.mark()
    assert gateway.stop() == 0
    gateway.wait("status", "offline", since=since)
    for wire in wires.values():
        wire.devices[0].shaft.move_by(-1 / 8)
    gateway.start()
    assert [gateway.record(name)["position"] for name in wires] == [90] * 4
    late = gateway.broker.observer(f"{gateway.prefix}/dish/calibration")
    assert late.wait(f"{gateway.prefix}/dish/calibration").json["direction"] == "ccw"


def test_every_driver_at_once_under_simulate(gateway):
    gateway.start(*map(bus_entry, VARIANTS), flags=["--simulate"])
    for name in VARIANTS:
        assert gateway.record(name)["quality"] == "good"
        assert gateway.command(name, "direction", direction="ccw")[0]["ok"]
    assert gateway.stop(signal.SIGINT) == 0
    assert all(message.topic.startswith("encoderd/test-sim/") for message in gateway.mqtt.messages)
    assert not gateway.state_dir.exists()


def test_a_calibration_survives_sigkill_right_after_its_result(gateway, wires):
    gateway.start(*buses(wires, GATE))
    gateway.record("gate")
    assert gateway.send("gate", "preset", {"id": 1, "angle": 45}).json["ok"]
    gateway.kill()
    gateway.wait("status", "offline")
    gateway.start()
    assert gateway.record("gate")["angle"] == 45
    assert gateway.send("gate", "preset", {"id": 1, "angle": 45}).json["repeat"]


def test_sigkill_between_two_writes_leaves_the_doubt(gateway, wires):
    device = wires["boom"].devices[0]
    answer = device.answer

    def kill_at_the_first_write(request, at):
        if request[0] == 0x55:
            gateway.process.kill()
        return answer(request, at)

    device.answer = kill_at_the_first_write
    gateway.start(*buses(wires, BOOM))
    gateway.record("boom")
    gateway.mqtt.publish(f"{gateway.prefix}/boom/cmd/zero", "1")
    gateway.process.wait(30)
    device.answer = answer
    record = gateway.start().record("boom")
    assert (record["turns"], record["counts"], record["quality"]) == (0, 2314, "bad")


def test_a_kept_command_and_bad_ones_put_nothing_on_the_wire(gateway, wires):
    gateway.mqtt.publish(f"{gateway.prefix}/boom/cmd/zero", "1", retain=True)
    gateway.start(*buses(wires, BOOM), flags=["--trace"])
    gateway.wait_log("retain")
    gateway.record("boom")
    for payload in ("[]", b"\xff\xfe", "NaN", "true", "1e99", "1" * 1_000_000, "[" * 10_000):
        result = gateway.send("boom", "preset", payload).json
        assert result["error"] in ("bad_payload", "out_of_range")
        assert result["message"]
    assert gateway.send("boom", "explode", "1").json["error"] == "unknown_command"
    assert wires["boom"].devices[0].writes == 0
    assert gateway.command("boom", "zero")[1]["position"] == 0
    assert "tx 01 03 A3 48 00 02 66 59" in gateway.log


def test_reload(gateway, wires):
    sent = []
    wires["dish"].devices[0].on_sent = lambda steps, at: sent.append(steps)
    wires["dish"].devices[0].shaft.spin(10)
    gateway.start(*buses(wires, DISH, BOOM, GATE))
    gateway.record("gate")
    gateway.record("boom")
    assert gateway.command("boom", "preset", position=720)[0]["ok"]
    gateway.config_path.write_text("buses:\n\t- name: x")
    gateway.reload(expect="the old configuration stays")
    assert "test.yaml:2" in gateway.log
    before = gateway.record("boom")

    gateway.reload(*buses(wires, DISH, {**BOOM, "per_turn": 100}, VALVE))
    after = gateway.record("boom", lambda record: record["position"] != 720)
    assert (after["position"], after["seq"] > before["seq"]) == (200, True)
    gateway.record("valve")
    for topic in ("availability", "alarm", "calibration"):
        gateway.wait(f"gate/{topic}", b"")

    def published():
        records = gateway.records("dish") + gateway.records("dish", topic="history")
        return [counts for _, counts in sorted({(r["seq"], r["counts"]) for r in records})]

    first, last = sent.index(published()[0]), len(sent)
    gateway.mqtt.wait_until(lambda: published()[: last - first] == sent[first:last])


def test_systemd_hears_ready_without_broker_or_encoder(gateway, tmp_path):
    gateway.broker.stop()
    absent = {"name": "line", "type": "serial", "port": tmp_path / "absent", "encoders": [BOOM]}
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(30)

        def hear(text):
            while text not in (message := systemd.recv(4096).decode()):
                pass
            return message

        env = {"NOTIFY_SOCKET": str(tmp_path / "notify"), "WATCHDOG_USEC": "600000"}
        gateway.start(absent, env=env, wait=False, flags=["--log-format", "json"])
        assert "STATUS=0 of 1 encoders online, broker not connected" in hear("READY=1")
        hear("WATCHDOG=1")
        gateway.process.send_signal(signal.SIGHUP)
        assert "MONOTONIC_USEC=" in hear("RELOADING=1")
        hear("READY=1")
        assert gateway.stop() == 0
        hear("STOPPING=1")
    assert all(json.loads(line)["level"] for line in gateway.log.splitlines())


def test_a_second_daemon_is_refused_and_a_lost_name_is_logged(gateway, wires):
    gateway.start(*buses(wires, GATE)).record("gate")
    gateway.command("gate", "preset", angle=1)
    second = encoderd("run", "-c", gateway.config_path)
    assert (second.returncode, str(gateway.state_dir) in second.stderr) == (1, True)
    assert gateway.record("gate")["quality"] == "good"
    gateway.stop()
    gateway.start(*buses(wires, BOOM))
    assert "or `forget` names=gate" in gateway.log


@pytest.mark.parametrize(
    ("arguments", "status"), [(["run"], 2), (["run", "-c", "absent.yaml"], 78), (["--help"], 0)]
)
def test_exit_statuses(arguments, status):
    done = encoderd(*arguments)
    assert (done.returncode, "Traceback" in done.stderr) == (status, False)
