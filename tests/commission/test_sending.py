import asyncio
from pathlib import Path

import pytest

from encoderd.commission import sending
from encoderd.faults import UserError
from encoderd.gateway.load import parse_config
from tests.commission.test_watching import RECORD

TOPIC = "encoderd/g/boom"
GATEWAY_MS = 5_000_000
"""The clock of a gateway that believes it is 1970."""


def send(port, name, payload=b"{}", on_reading=None):
    bus = "{name: l, type: serial, port: absent, encoders: [{name: boom, driver: blue-modbus}]}"
    text = f"name: g\nmqtt: {{host: 127.0.0.1, port: {port}}}\nbuses: [{bus}]"
    config = parse_config(text, Path("g.yaml"))
    return asyncio.create_task(sending.send_command(config, "boom", name, payload, 30, on_reading))


def result(command_id, **fields):
    return {"ts": GATEWAY_MS, "id": command_id, "command": "preset", "ok": False, **fields}


async def test_it_expires_by_the_gateways_clock_and_takes_only_its_own_result(broker):
    gateway = broker.observer()
    gateway.publish("encoderd/g/status", "online", retain=True)
    sent = send(broker.port, "preset", b"-90")
    expired = (await gateway.expect(f"{TOPIC}/cmd/clear_alarms")).json
    assert expired["expires"] == 1
    gateway.publish(f"{TOPIC}/result", result(expired["id"], error="expired"))
    command = (await gateway.expect(f"{TOPIC}/cmd/preset")).json
    assert command["position"] == -90
    assert 30_000 <= command["expires"] - GATEWAY_MS < 90_000
    gateway.publish(f"{TOPIC}/result", result("another", ok=True))
    gateway.publish(f"{TOPIC}/result", result(command["id"], error="locked"))
    assert (await sent).error == "locked"
    latecomer = broker.observer()
    gateway.publish("end", "x")
    await latecomer.expect("end")
    assert not latecomer.on(f"{TOPIC}/cmd/#")


async def test_nothing_goes_to_a_gateway_that_is_absent_or_offline(broker, monkeypatch):
    observer = broker.observer()
    monkeypatch.setattr(sending, "STATUS_S", 0.05)
    with pytest.raises(UserError, match=r"published under encoderd/g.*add `--simulate`"):
        await send(broker.port, "zero")
    monkeypatch.setattr(sending, "STATUS_S", 30)
    observer.publish("encoderd/g/status", "offline", retain=True)
    with pytest.raises(
        UserError, match=r"sent: the gateway encoderd/g is offline.*add `--simulate`"
    ):
        await send(broker.port, "zero")
    assert not observer.on(f"{TOPIC}/#")


@pytest.mark.parametrize(
    ("name", "payload", "error"),
    [
        ("preset", b'{"angle": 400}', "out_of_range"),
        ("preset", b"{}", "bad_payload"),
        ("zero", b"--simulte", "bad_payload"),
        ("zero/#", b"{}", "unknown_command"),
    ],
)
async def test_a_bad_command_needs_no_broker(stopped_broker, name, payload, error):
    assert (await send(stopped_broker.port, name, payload)).error == error


@pytest.mark.parametrize(
    ("typed", "fields"),
    [(b"0", {"position": 0}), (b"-2.5", {"position": -2.5}), (b"reset", {"reset": True})],
)
async def test_a_span_goes_as_an_object_and_only_a_later_record_is_shown(broker, typed, fields):
    gateway = broker.observer()
    gateway.publish("encoderd/g/status", "online", retain=True)
    readings = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sending, "_RECORD_S", 0.01)
        sent = send(broker.port, "span", typed, readings.append)
        expired = (await gateway.expect(f"{TOPIC}/cmd/clear_alarms")).json
        patch.setattr(sending, "_RECORD_S", 30)
        gateway.publish(f"{TOPIC}/result", result(expired["id"], error="expired"))
        command = (await gateway.expect(f"{TOPIC}/cmd/span")).json
        gateway.publish(f"{TOPIC}/result", result(command.pop("id"), ok=True))
        for ts in (GATEWAY_MS - 1, GATEWAY_MS + 1):
            gateway.publish(f"{TOPIC}/state", RECORD | {"ts": ts})
        assert (await sent).ok
    del command["expires"]
    assert command == fields
    assert [record.ts for record in readings] == [GATEWAY_MS + 1]
