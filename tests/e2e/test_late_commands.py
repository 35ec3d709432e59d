"""Commands that wait outside the real daemon, while it is stopped or its network holds them."""

import contextlib
import json
import signal
import time

from encoderd.sim.blue import BlueModbus
from encoderd.sim.wire import SerialWire
from tests.outputs.sparkplug.host import Host
from tests.support.broker import needs_mosquitto
from tests.support.daemon import Gateway, serial_bus

BOOM = {"name": "boom", "driver": "blue-modbus", "refresh_hz": 10, "publish": {"deadband": 1}}
ZERO = ("Commands/Zero", "BOOLEAN", True)
BURST = 25
"""This is more than the 20 messages that Mosquitto sends ahead of their acknowledgements."""


def results(gateway, count):
    return [each.json for each in gateway.mqtt.wait_for(f"{gateway.prefix}/boom/result", count)]


@needs_mosquitto
def test_held_up_commands_expire_and_fresh_ones_run(tmp_path, broker):
    """Three gateways share one wait of 5 s. The embedded broker sends no will for a silent one."""
    proxy = broker.proxy()
    keys = {"stopped": {}, "thrown_off": {"keepalive_s": 1}, "held": {"port": proxy.port}}
    with contextlib.ExitStack() as stack:
        gateways = [Gateway(tmp_path, broker, name) for name in keys]
        hosts = [Host(gateway.mqtt, node=gateway.name) for gateway in gateways]
        for gateway in gateways:
            wire = stack.enter_context(SerialWire(BlueModbus().hold(4096)))
            stack.callback(gateway.kill)
            top = {"mqtt": keys[gateway.name], "sparkplug": {"group": "plant1"}}
            gateway.start(serial_bus(wire, BOOM), wait=False, **top)
        for gateway, host in zip(gateways, hosts, strict=True):
            gateway.wait("status", "online")
            host.wait("DBIRTH")
        stopped, thrown_off, held = gateways

        stopped.process.send_signal(signal.SIGSTOP)
        proxy.stall()
        for gateway in (stopped, held):
            for number in range(BURST):
                gateway.mqtt.publish(f"{gateway.prefix}/boom/cmd/zero", {"id": number})
        thrown_off.process.send_signal(signal.SIGSTOP)
        thrown_off.mqtt.publish(f"{thrown_off.prefix}/boom/cmd/zero", {"id": 0})
        for host in (hosts[0], hosts[2]):
            host.write("boom", ZERO)
        time.sleep(5.1)
        thrown_off.wait("status", "offline")
        since = thrown_off.mqtt.mark()
        stopped.process.send_signal(signal.SIGCONT)
        thrown_off.process.send_signal(signal.SIGCONT)
        proxy.restore()

        for gateway, host in ((stopped, hosts[0]), (held, hosts[2])):
            late = results(gateway, BURST + 1)
            # The queue holds 16, and refuses the rest.
            assert {each["error"] for each in late} - {"busy"} == {"expired"}, json.dumps(late)
            assert {each["position"] for each in gateway.records("boom")} == {90}
            assert gateway.command("boom", "preset", angle=45)[1]["position"] == 45
            host.write("boom", ZERO)
            assert results(gateway, BURST + 3)[-1]["ok"]
        thrown_off.wait("status", "online", since=since)
        assert thrown_off.send("boom", "clear_alarms", {"id": "fresh"})
        thrown_off.wait("boom/result", lambda each: each.json["id"] == "fresh" and each.json["ok"])
        # A reset of the closed connection may discard the command unread.
        errors = [each.get("error") for each in thrown_off.records("boom", topic="result")]
        assert errors in (["expired", None], [None])
