"""The topics, with the broker up."""

import asyncio
import time

import pytest

from encoderd.model import Alarm
from encoderd.outputs.mqtt import output, state
from encoderd.outputs.mqtt.connection import Message
from encoderd.status import BrokerStatus
from tests.outputs.mqtt.harness import eventually, seqs
from tests.support.broker import needs_mosquitto


@pytest.fixture(autouse=True)
def long_disconnect_timeout(monkeypatch):
    monkeypatch.setattr(output, "_DISCONNECT_S", 30)


async def retained(broker):
    """What a newcomer is given."""
    newcomer = broker.observer()
    newcomer.publish("end", "1")
    await newcomer.expect("end")
    return {message.topic: message.text for message in newcomer.messages if message.retain}


async def test_everything_retained_is_there_before_status_says_online(plant, broker):
    seen = broker.observer()
    gateway = plant(broker.port, "boom", "jib")
    jib = gateway.status.encoders["jib"]
    jib.online = False
    jib.alarms = None
    jib.calibration = None
    await gateway.start()
    online = await seen.expect("p/status")
    expected = {
        "p/boom/availability": "online",
        "p/boom/calibration": '{"ts":null,"direction":"cw","offset":0.0,"per_turn":360.0}',
        "p/boom/alarm": '{"ts":1.0,"active":[],"raised":[],"cleared":[]}',
        "p/jib/availability": "offline",
        "p/status": "online",
    }
    assert {m.topic: m.text for m in seen.messages[: online.index + 1]} == expected
    assert await retained(broker) == expected
    assert (gateway.broker.connected, gateway.broker.connections) == (True, 1)


async def test_a_record_has_every_field(plant, broker):
    seen = broker.observer()
    (await plant(broker.port).start()).read()
    assert (await seen.expect("p/boom/state")).text == (
        '{"ts":1797850000001.0,"seq":1,"angle":1.5,"turns":0,"counts":1,"position":1.5,'
        '"rpm":12.5,"temperature":null,"alarms":[],"quality":"good","velocity":null}'
    )


@needs_mosquitto
@pytest.mark.parametrize(("qos", "retain"), [(0, False), (1, True), (2, False)])
async def test_qos_and_retain_are_those_of_state_and_no_record_follows_a_result(
    plant, broker, qos, retain
):
    seen = broker.observer()
    gateway = await plant(broker.port, qos=qos, retain=retain).start()
    gateway.read(100)
    gateway.answer("a")
    result = await seen.expect("p/boom/result")
    states = [message for message in seen.on("p/boom/state") if message.index < result.index]
    assert seqs(message.json for message in states) == list(range(1, 101))
    # The first record is at QoS 1 in any case, to show whether the broker takes the topic.
    assert {message.qos for message in states[1:]} == {min(qos, 1)}
    assert result.qos == 1
    assert result.json == {"ts": 2.0, "id": "a", "command": "zero", "ok": True, "applied": "host"}
    assert ("p/boom/state" in await retained(broker)) == retain


async def test_a_batch_goes_when_its_time_is_up_or_it_is_full(plant, broker, monkeypatch):
    monkeypatch.setattr(state, "MAX_BATCH", 4)
    seen = broker.observer()
    (await plant(broker.port, publish={"batch_ms": 20}).start()).read(6)
    await seen.until(lambda: len(seen.on("p/boom/state")) == 2)
    assert [seqs(each.json) for each in seen.on("p/boom/state")] == [[1, 2, 3, 4], [5, 6]]


async def test_a_batch_goes_before_an_alarm_a_result_and_the_disconnect(plant, broker):
    seen = broker.observer()
    gateway = await plant(broker.port, publish={"batch_ms": 60000}, qos=1).start()
    since = (await seen.expect("p/status")).index + 1
    gateway.read(2)
    gateway.alarm(5.0, Alarm.ABOVE_MAX)
    gateway.read()
    gateway.answer("a")
    gateway.read()
    await gateway.stop()
    # The broker sometimes sends the will as well, so the order ends at the first "offline".
    end = (await seen.expect("p/status", "offline")).index + 1
    wanted = ("p/boom/state", "p/boom/alarm", "p/boom/result", "p/status")
    order = [m.topic.rpartition("/")[2] for m in seen.messages[since:end] if m.topic in wanted]
    assert order == ["state", "alarm", "state", "result", "state", "status"]
    assert [seqs(each.json) for each in seen.on("p/boom/state")] == [[1, 2], [3], [4]]


async def test_a_stop_leaves_everything_offline(plant, broker):
    seen = broker.observer()
    await (await plant(broker.port).start()).stop()
    await seen.expect("p/boom/availability", "offline")
    assert (await retained(broker))["p/status"] == "offline"


async def test_diagnostics(plant, broker, monkeypatch):
    monkeypatch.setattr(output, "FIRST_DIAGNOSTICS_S", 0)
    monkeypatch.setattr(output, "DIAGNOSTICS_S", 0.05)
    seen = broker.observer()
    gateway = plant(broker.port)
    boom = gateway.status.encoders["boom"]
    boom.errors["timeout"] = 3
    boom.readings = 70
    boom.rate.per_s = 9.987
    gateway.status.sparkplug = BrokerStatus(spool_bytes=9, spool_records=2, dropped=1)
    await gateway.start()
    report = (await seen.expect("p/diagnostics")).json
    assert report["sparkplug"] == {"spool": {"bytes": 9, "records": 2}, "dropped": 1}
    assert report["spool"] == {"bytes": 0, "records": 0}
    assert report["buses"] == {
        "bus": {"open": True, "problem": None, "rate_hz": 9.99, "load": 0, "errors": {}}
    }
    assert report["encoders"]["boom"] == {
        "bus": "bus",
        "online": True,
        "problem": None,
        "doubts": [],
        "refresh_hz": 10,
        "rate_hz": 9.99,
        "readings": 70,
        "errors": {"timeout": 3},
    }
    gateway.broker.dropped = 7
    await seen.expect("p/diagnostics", lambda message: message.json["dropped"] == 7)


async def test_a_retained_command_is_logged_and_not_executed(plant, broker, logged):
    sender = broker.observer()
    sender.publish("p/boom/cmd/zero", "{}", retain=True)
    await sender.expect("p/boom/cmd/zero")
    gateway = await plant(broker.port).start()
    sender.publish("p/boom/cmd/zero", "", retain=True)
    sender.publish("p/boom/cmd/preset", "90")
    await eventually(lambda: gateway.commands)
    assert gateway.commands == [("boom", "preset", b"90", "mqtt")]
    assert len(logged("retained command on p/boom/cmd/zero, which is not executed")) == 1


async def test_a_command_for_no_encoder_is_answered_unless_it_may_be_no_command(
    plant, broker, logged
):
    sender = broker.observer()
    gateway = await plant(broker.port).start()
    sender.publish("p/nested/cmd/state", "{}")
    sender.publish("p//cmd/zero", "{}")
    sender.publish("p/bom/cmd/preset", "[" * 10_000)
    sender.publish("p/bom/cmd/zero", {"id": 7})
    answer = (await sender.expect("p/bom/result", lambda m: m.json["id"] == 7)).json
    assert (answer["ok"], answer["error"]) == (False, "unknown_command")
    assert [message.topic for message in sender.on("p/+/result")] == ["p/bom/result"] * 2
    assert len(logged("no encoder named 'bom'")) == 1
    assert gateway.commands == []


async def test_a_query_for_the_time_is_answered_and_is_no_command(plant, broker):
    sender = broker.observer()
    gateway = await plant(broker.port).start()
    before_ms = time.time() * 1000
    sender.publish("p/boom/cmd/clear_alarms", {"id": 7, "expires": 1})
    answer = (await sender.expect("p/boom/result")).json
    assert (answer["id"], answer["ok"], answer["error"]) == (7, False, "expired")
    assert before_ms - 1 <= answer["ts"] <= time.time() * 1000 + 1
    sender.publish("p/boom/cmd/clear_alarms", '{"expires": 2}')
    sender.publish("p/boom/cmd/zero", '{"expires": 1}')
    await eventually(lambda: len(gateway.commands) == 2)
    assert [each[2] for each in gateway.commands] == [b'{"expires": 2}', b'{"expires": 1}']


@pytest.mark.parametrize("down", [False, True])
async def test_a_removed_encoder_is_cleared_and_an_added_one_announced(plant, broker, down):
    seen = broker.observer()
    proxy = broker.proxy()
    gateway = await plant(proxy.port, "boom", "jib", retain=True).start()
    gateway.read(name="jib")
    await seen.expect("p/jib/state")
    if down:
        proxy.cut()
        await gateway.connected(False)
    gateway.alarm(5.0, name="jib")
    gateway.remove("jib")
    gateway.output.encoders_changed([gateway.add("winch")], [])
    proxy.restore()
    await seen.expect("p/winch/alarm")
    assert {topic.split("/")[1] for topic in await retained(broker)} == {"status", "boom", "winch"}


async def test_what_an_earlier_configuration_left_is_cleared_and_nothing_else(plant, broker):
    seen = broker.observer()
    others = {
        "p/nested/status": "online",
        "p/nested/availability": "online",
        "p/nested/table/availability": "online",
        "p/pump/availability": "98 %",
        "p/pump/state": "running",
    }
    old = {"p/old/availability": "offline", "p/old/alarm": "{}", "p/old/state": "{}"}
    for topic, payload in {**others, **old, "p/boom/state": "{}"}.items():
        seen.publish(topic, payload, retain=True)
    await seen.expect("p/boom/state")
    await plant(broker.port).start()
    await asyncio.gather(seen.expect("p/old/state", ""), seen.expect("p/boom/state", ""))
    left = await retained(broker)
    assert {t: p for t, p in left.items() if t.split("/")[1] not in ("boom", "status")} == others
    assert "p/boom/state" not in left and left["p/boom/availability"] == "online"


@pytest.mark.parametrize("prefix", ["p", "q"])
async def test_a_successor_with_another_prefix_leaves_only_offline_behind(plant, broker, prefix):
    seen = broker.observer()
    gateway = await plant(broker.port).start()
    await gateway.stop(plant(broker.port, prefix=prefix).config)
    await seen.expect("p/status", "offline")
    if prefix == "q":
        await seen.expect("p/boom/calibration", "")
        assert await retained(broker) == {"p/status": "offline"}
    else:
        assert (await retained(broker))["p/boom/availability"] == "online"


async def test_a_command_that_arrives_while_the_output_closes_is_not_executed(plant, broker):
    gateway = await plant(broker.port).start()
    stopping = asyncio.create_task(gateway.stop())
    await asyncio.sleep(0)
    # No broker can be made to deliver at exactly this moment, so the test does it.
    gateway.output._on_message(Message("p/boom/cmd/zero", b"{}", retain=False))
    await stopping
    assert gateway.commands == []
