"""Also the test of every private part of aiomqtt and paho that the session uses."""

import asyncio
import contextlib
import socket

import pytest

from encoderd.config.gateway import MqttConfig
from encoderd.faults import UserError
from encoderd.outputs.mqtt import paho_client
from encoderd.outputs.mqtt.connection import BrokerError, SubscriptionRefused, Will, connect
from tests.support.broker import needs_mosquitto

CONNACK = bytes.fromhex("20 02 00 00")


def mqtt_config(port, **more):
    return MqttConfig(host="127.0.0.1", port=port, **more)


def ignore(message):
    raise AssertionError(f"nothing was subscribed, yet {message} came")


@pytest.mark.parametrize("qos", [0, 1, 2])
async def test_what_is_confirmed_has_arrived_whole_and_in_order(broker, qos):
    seen = broker.observer()
    # Either side of where the length field grows, with a topic of four bytes.
    payloads = [b"x" * size for size in (0, 1, 121, 122, 16377, 16378, 70000)] * 5
    async with connect(mqtt_config(broker.port, qos=qos), "a", ignore) as session:
        for payload in payloads:
            session.publish("a/é", payload, qos)
        await session.confirmed()
    await seen.until(lambda: len(seen.messages) == len(payloads))
    assert [message.payload for message in seen.on("a/é")] == payloads


async def test_retained_messages_are_told_from_live_ones(broker):
    heard = asyncio.Queue()
    async with connect(mqtt_config(broker.port), "a", heard.put_nowait) as session:
        session.publish("t/old", b"1", 0, retain=True)
        await broker.observer().expect("t/old")
        await session.subscribe("t/+")
        assert (await heard.get())[:3] == ("t/old", b"1", True)
        session.publish("t/new", b"2", retain=True)
        assert (await heard.get())[:3] == ("t/new", b"2", False)


async def test_a_huge_message_is_cut_and_the_next_is_whole(broker, monkeypatch):
    monkeypatch.setattr(paho_client, "MAX_PACKET", 10_000)
    heard = asyncio.Queue()
    async with connect(mqtt_config(broker.port), "a", heard.put_nowait) as session:
        await session.subscribe("t")
        sender = broker.observer("none")
        await asyncio.to_thread(sender.publish, "t", b"x" * 3_000_000)
        await asyncio.to_thread(sender.publish, "t", b"next")
        assert 9000 < len((await heard.get()).payload) < 500_000
        assert (await heard.get()).payload == b"next"


async def test_the_will_is_sent_unless_there_was_a_disconnect(broker, monkeypatch):
    monkeypatch.setattr("encoderd.outputs.mqtt.connection.DISCONNECT_S", 30)
    seen = broker.observer()
    async with connect(mqtt_config(broker.port), "a", ignore, Will("will", b"first")):
        pass
    async with connect(mqtt_config(broker.port), "b", ignore, Will("will", b"second")) as session:
        session.abort("test")
    assert (await seen.expect("will")).payload == b"second"


async def test_bytes_written_into_a_dead_link_are_never_confirmed(broker):
    proxy = broker.proxy()
    async with connect(mqtt_config(proxy.port, keepalive_s=1), "a", ignore) as session:
        proxy.swallow()
        session.publish("t", b"1", 0)
        verdicts = []
        session.confirm(verdicts.append)
        with pytest.raises(BrokerError, match="stopped answering"):
            await session.confirmed()
        assert verdicts == [False]


async def test_a_broker_that_takes_nothing_cannot_fill_the_memory(broker):
    proxy = broker.proxy()
    async with connect(mqtt_config(proxy.port), "a", ignore) as session:
        proxy.stall()
        # The socket takes a few megabytes itself, and how many depends on the machine.
        published_mb = 0
        while not session.congested:
            session.publish("t", bytes(1 << 20), 0)
            published_mb += 1
        assert session.open and 4 <= published_mb <= 33
        for _ in range(30):
            session.publish("t", bytes(1 << 20), 0)
        assert "takes no more data" in str(session.ended.result())


async def test_what_the_socket_has_taken_between_two_proofs_is_no_congestion(broker, monkeypatch):
    monkeypatch.setattr("encoderd.outputs.mqtt.session.CONGESTED_BYTES", 4000)
    async with connect(mqtt_config(broker.port), "a", ignore) as session:
        for qos in (1, 0):
            for _ in range(3):
                session.publish("t", bytes(1000), qos)
            await session.confirmed()
        for _ in range(20):
            session.publish("t", bytes(1000), 0)
            await asyncio.sleep(0)
            assert not session.congested
        assert session.open


@needs_mosquitto
async def test_small_packets_are_not_held_back(broker):
    async with connect(mqtt_config(broker.port), "a", ignore) as session:
        sock = session._buffer.transport.get_extra_info("socket")
        assert sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


async def test_no_broker_is_a_user_error(stopped_broker):
    with pytest.raises(UserError, match=rf"127.0.0.1:{stopped_broker.port} \(connection refused"):
        async with connect(mqtt_config(stopped_broker.port), "a", ignore):
            pass


async def scripted(*answers):
    """A server that gives the next answer to whatever it is sent."""

    async def serve(reader, writer):
        for answer in answers:
            await reader.read(1000)
            writer.write(answer)
        await reader.read()
        writer.close()

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    return server, mqtt_config(server.sockets[0].getsockname()[1], version="3.1.1")


@pytest.mark.parametrize(
    ("answer", "said"),
    [
        (b"HTTP/1.1 400 Bad Request\r\n" + b"x" * 200, "not MQTT"),
        (bytes.fromhex("20 02 00 01"), "MQTT 3.1.1"),
        (bytes.fromhex("20 02 00 02"), "mqtt.client_id"),
        (bytes.fromhex("20 02 00 04"), "mqtt.password"),
        (bytes.fromhex("20 02 00 63"), "the broker at"),
        (bytes.fromhex("20 01 00"), "not MQTT"),
    ],
)
async def test_a_wrong_answer_to_the_login_is_explained(answer, said):
    server, where = await scripted(answer)
    async with server:
        with pytest.raises(BrokerError, match=said):
            async with connect(where, "a", ignore):
                pass


async def test_a_refused_subscription_is_noticed():
    server, where = await scripted(CONNACK, bytes.fromhex("90 03 00 01 80"))
    async with server, connect(where, "a", ignore) as session:
        with pytest.raises(SubscriptionRefused, match="a/b"):
            await session.subscribe("a/b")
        assert session.open
        session.abort("test")


async def test_after_a_disconnect_the_broker_can_still_write_and_closes_first(monkeypatch):
    monkeypatch.setattr("encoderd.outputs.mqtt.connection.DISCONNECT_S", 30)
    heard = []

    async def serve(reader, writer):
        for answer in (CONNACK, bytes.fromhex("B0 02 00 01")):
            await reader.read(1000)
            writer.write(answer)
        heard.append(await reader.read(1000))
        writer.write(bytes.fromhex("30 04 00 01 74 31"))
        with contextlib.suppress(TimeoutError):
            heard.append(await asyncio.wait_for(reader.read(1000), 0.05))
        heard.append("closing")
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        async with connect(
            mqtt_config(server.sockets[0].getsockname()[1], version="3.1.1"), "a", ignore
        ):
            pass
        assert heard == [bytes.fromhex("E0 00"), "closing"]


async def test_a_broker_that_does_not_close_after_a_disconnect_is_left():
    server, where = await scripted(CONNACK, bytes.fromhex("B0 02 00 01"))
    async with server, asyncio.timeout(30), connect(where, "a", ignore) as session:
        pass
    assert not session.open
