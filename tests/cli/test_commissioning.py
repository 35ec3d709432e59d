"""These tests run the real commands in the order in which a technician uses them."""

import json
import signal
import subprocess

from click.testing import CliRunner

from encoderd.cli import main
from encoderd.runtime import logs
from encoderd.sim.blue import BlueModbus
from encoderd.sim.wire import SerialWire
from tests.support.broker import needs_mosquitto
from tests.support.daemon import ENCODERD, PATIENCE_S, Gateway, encoderd


def test_from_scan_to_read_to_run(gateway):
    path = gateway.config_path
    with SerialWire(BlueModbus().hold(1800 * 16384 + 2314)) as wire:
        generous_limits = (
            "--addresses",
            "1",
            "--timeout-ms",
            "300",
            "--baud",
            "115200",
            "--listen",
            "0.1",
        )
        scan = encoderd("scan", wire.port, *generous_limits)
        assert scan.returncode == 0, scan.stderr
        top = (
            f"name: test\nstate_dir: state\nmqtt: {{host: 127.0.0.1, port: {gateway.broker.port}}}"
        )
        path.write_text(f"{top}\n{scan.stdout}")
        assert CliRunner().invoke(main, ["check", "-c", str(path)]).exit_code == 0
        read = ("read", "-c", path, "--json", "--timeout", "30")
        record = json.loads(encoderd(*read).stdout)
        assert (record["turns"], record["counts"]) == (1800, 2314)

        gateway.start()
        assert gateway.record("blue-1")["position"] == record["position"]
        held = encoderd(*read)
        assert (held.returncode, "stop that first" in held.stderr) == (1, True)
        sent = encoderd("send", "-c", path, "blue-1", "preset", "-90", "--timeout", "30")
        assert (sent.returncode, json.loads(sent.stdout)["ok"]) == (0, True), sent.stdout
        assert gateway.record("blue-1")["position"] == -90
        assert not gateway.mqtt.on(f"{gateway.prefix}/status")[1:]
        assert gateway.stop() == 0
        assert json.loads(encoderd(*read).stdout)["position"] == -90


def test_on_a_terminal_send_also_gives_the_position_that_it_replaced(gateway, monkeypatch):
    encoders = [{"name": "boom", "driver": "blue-modbus"}]
    with SerialWire(BlueModbus().hold(4096)) as wire:
        gateway.start({"name": "line", "port": wire.port, "timeout_ms": 400, "encoders": encoders})
        gateway.record("boom")
        monkeypatch.setattr("click.testing._NamedTextIOWrapper.isatty", lambda _: True)
        monkeypatch.setattr("encoderd.commission.sending._RECORD_S", 30)
        line = ["send", "-c", str(gateway.config_path), "boom", "zero", "--timeout", "30"]
        said = CliRunner().invoke(main, line).stdout
    assert said == "boom: 0.000 deg, good; zero done in the encoder; it was 90.000 deg, good\n"


def test_watch_and_send_with_a_simulated_gateway_that_then_fails(gateway):
    encoders = [{"name": "boom", "driver": "blue-modbus", "calibrate": "locked"}]
    bus = {"name": "line", "type": "serial", "port": "absent", "timeout_ms": 400}
    gateway.start(bus | {"encoders": encoders}, flags=["--simulate"])
    common = ("-c", gateway.config_path, "--simulate")
    command = [ENCODERD, "watch", *common, "--json", "--interval", "0.05"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as watch:

        def shown(state):
            return next(line for line in map(json.loads, watch.stdout) if line["state"] == state)

        try:
            assert shown("live")["record"]["quality"] == "good"
            refused = encoderd("send", *common, "boom", "zero", "--timeout", "30")
            assert (refused.returncode, json.loads(refused.stdout)["error"]) == (1, "locked")
            gateway.stop(signal.SIGKILL)
            assert shown("gateway offline")["record"] is None
            table = encoderd("watch", *common, "--seconds", "0.5").stdout
            assert "gateway offline" in table
            assert "\x1b" not in table
            gateway.broker.stop()
            assert shown("no broker")["record"] is None
        finally:
            watch.terminate()
        assert watch.wait(PATIENCE_S) == 0
    assert "cannot reach the broker" in encoderd("watch", *common).stderr


@needs_mosquitto
def test_send_can_log_in_as_another_user(tmp_path, stopped_broker, monkeypatch):
    monkeypatch.setattr(logs, "configure", lambda *_: None)
    broker = stopped_broker.start(*stopped_broker.passwords(maintenance="spanner"))
    observer = broker.observer(username="maintenance", password="spanner")
    observer.publish("encoderd/test/status", "offline", retain=True)
    gateway = Gateway(tmp_path, broker)
    encoders = [{"name": "boom", "driver": "blue-modbus"}]
    gateway.configure({"name": "line", "type": "serial", "port": "absent", "encoders": encoders})

    def send(password):
        line = ["send", "-c", str(gateway.config_path), "boom", "zero", "--username", "maintenance"]
        return CliRunner().invoke(main, line, env={"ENCODERD_PASSWORD": password}).stderr

    assert "nothing was sent" in send("spanner")
    assert "refused the login" in send("hammer")
    assert "needs $ENCODERD_PASSWORD" in send(None)
