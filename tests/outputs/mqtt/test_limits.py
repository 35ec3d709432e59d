"""The output against brokers that limit or refuse, under both versions of MQTT."""

import asyncio
import itertools
import time

import pytest

from encoderd.config.gateway import MqttConfig
from encoderd.outputs import replay
from encoderd.outputs.http.report import health_reasons
from encoderd.outputs.mqtt.connection import BrokerError, Connection, connect
from encoderd.outputs.mqtt.requests import Requests
from encoderd.runtime.logs import get_logger
from encoderd.runtime.supervise import cancel
from encoderd.sim.broker import embedded_broker
from tests.outputs.mqtt.harness import eventually, seqs

both_versions = pytest.mark.parametrize("version", ["5", "3.1.1"])


async def all_arrive(seen, p, name="boom", first=1):
    def arrived():
        return {*seqs(seen.records(f"p/{name}/state") + seen.records(f"p/{name}/history"))}

    await seen.until(lambda: arrived() >= set(range(first, p.seq + 1)))
    assert p.broker.dropped == 0


def access_list(broker, *denied):
    path = broker.folder / "acl"
    path.write_text("".join(f"topic deny {topic}\n" for topic in denied) + "topic readwrite #\n")
    return f"acl_file {path}"


@pytest.mark.parametrize(
    ("setting", "keys", "said"),
    [
        ("max_packet_size 4096", {"version": "5"}, None),
        ("max_packet_size 4096", {"version": "3.1.1"}, "max_packet_size"),
        ("message_size_limit 10000", {"version": "5"}, "too long"),
        ("message_size_limit 10000", {"version": "5", "qos": 2}, "too long"),
        ("message_size_limit 10000", {"version": "3.1.1", "max_payload_bytes": 10000}, None),
    ],
)
async def test_long_batches_and_history_are_split(
    stopped_broker, plant, logged, setting, keys, said
):
    seen = stopped_broker.start(setting).observer()
    p = plant(stopped_broker.port, publish={"batch_ms": 50}, **keys)
    p.read(500)
    await p.start()
    p.read(500)
    await all_arrive(seen, p)
    assert not logged("two gateways")
    assert logged(said) if said else not logged("warning")


@pytest.mark.parametrize(
    ("setting", "keys", "said"),
    [
        ("max_inflight_messages 10", {"version": "5"}, None),
        ("max_inflight_messages 10", {"version": "3.1.1", "max_inflight": 10}, None),
        *(
            (setting, {"version": version}, said)
            for version in ("auto", "3.1.1")
            for setting, said in (
                ("retain_available false", "no retained messages"),
                ("max_qos 1", "no QoS above 1"),
                ("max_qos 0", "no QoS above 0"),
            )
        ),
    ],
)
async def test_a_burst_at_qos_2_arrives(stopped_broker, plant, logged, setting, keys, said):
    seen = stopped_broker.start(setting).observer()
    p = await plant(stopped_broker.port, qos=2, retain=True, **keys).start()
    for _ in range(2):
        p.read(200)
        await all_arrive(seen, p)
    assert not logged("two gateways")
    assert len(logged(said)) == 1 if said else not logged("warning")


async def test_a_denied_state_is_reported_and_goes_to_history(stopped_broker, plant, logged):
    seen = stopped_broker.start(access_list(stopped_broker, "p/boom/state")).observer()
    p = await plant(stopped_broker.port, "boom", "gate").start()
    for _ in range(3):
        p.read(20)
        await all_arrive(seen, p)
    p.read(name="gate")
    await seen.expect("p/gate/state")
    assert len(logged("p/boom/state (not authorized): check its access list")) == 1
    assert ["p/boom/state" in reason for reason in health_reasons(p.status)] == [True]


async def test_denied_history_blocks_no_other_and_is_kept(stopped_broker, plant, monkeypatch):
    monkeypatch.setattr(replay, "FIRST_RETRY_S", 0.1)
    seen = stopped_broker.start(access_list(stopped_broker, "p/boom/history")).observer()
    p = plant(stopped_broker.port, "boom", "gate")
    p.read(1000)
    p.read(10, name="gate")
    await p.start()
    await all_arrive(seen, p, "gate", first=1001)
    await eventually(lambda: p.broker.spool_records == 1000)
    access_list(stopped_broker)
    stopped_broker.reload()
    await seen.until(lambda: len(set(seqs(seen.records("p/boom/history")))) == 1000)


async def test_records_that_can_never_fit_are_counted(stopped_broker, plant):
    stopped_broker.start("message_size_limit 100")
    p = await plant(stopped_broker.port).start()
    p.read(30)
    await eventually(lambda: p.broker.dropped == 30 and not p.broker.spool_records)


@both_versions
async def test_a_message_that_never_fits_blocks_no_other(stopped_broker, logged, version):
    seen = stopped_broker.start("max_packet_size 2000").observer()

    async def serve(session):
        session.publish("discovery", bytes(6000), retain=True)
        session.publish("behind", b"1")

    config = MqttConfig(host="127.0.0.1", port=stopped_broker.port, version=version)
    task = asyncio.create_task(Connection(config, "a", get_logger(), serve=serve).run())
    await seen.expect("behind")
    await cancel(task)
    assert len(logged("for discovery, so that is not sent")) == 1


async def test_the_brokers_keep_alive_is_obeyed(stopped_broker):
    stopped_broker.start("max_keepalive 10")
    config = MqttConfig(host="127.0.0.1", port=stopped_broker.port, keepalive_s=600)
    async with connect(config, "a", print) as session:
        assert session._paho.keep_alive_s == 10


async def test_only_auto_falls_back_to_an_older_broker(stopped_broker):
    where = {"host": "127.0.0.1", "port": stopped_broker.port}
    async with embedded_broker(stopped_broker.port):
        async with connect(MqttConfig(**where), "a", print) as session:
            await session.confirmed()
            assert not session.version_5
        with pytest.raises(BrokerError, match=r"mqtt\.version"):
            async with connect(MqttConfig(**where, version=5), "a", print):
                pass


async def test_no_second_has_more_than_five_requests(broker, plant, monkeypatch):
    sent_at = []
    send = Requests._send
    monkeypatch.setattr(
        Requests, "_send", lambda *given: (sent_at.append(time.monotonic()), send(*given))
    )
    p = await plant(broker.port, publish={"plain": True}).start()
    while len(sent_at) < 12:
        p.alarm(time.time())
        p.read()
        await asyncio.sleep(0.01)
    assert all(sixth - first > 1 for first, sixth in zip(sent_at, sent_at[5:], strict=False))


async def test_history_keeps_to_the_configured_rate(broker, plant):
    seen = broker.observer()
    p = plant(broker.port, replay_per_s=1000)
    p.read(1500)
    began = time.monotonic()
    await p.start()
    await all_arrive(seen, p)
    messages = seen.on("p/boom/history")
    earlier = itertools.accumulate((len(each.json) for each in messages), initial=0)
    # A slow machine only makes messages later. One window may be ahead of the rate.
    for message, count in zip(messages, earlier, strict=False):
        assert count <= 1000 * (message.at - began) + 700
