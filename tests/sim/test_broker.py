import asyncio
import socket
import threading

import pytest

from encoderd.faults import UserError
from encoderd.sim.broker import embedded_broker
from tests.support.daemon import PATIENCE_S
from tests.support.observer import Observer


async def test_it_routes_and_retains_and_then_frees_its_port(capfd):
    async with embedded_broker() as port:
        with Observer(port, "a/#") as first:
            first.publish("a/kept", "1", retain=True)
            await first.expect("a/kept", "1")
            with Observer(port, "b/#") as other, Observer(port, "a/#") as late:
                assert (await late.expect("a/kept", "1")).retain
                other.publish("b/last", "2")
                await other.expect("b/last")
                assert [message.topic for message in other.messages] == ["b/last"]
    for thread in threading.enumerate():
        if thread.name == "broker":
            await asyncio.to_thread(thread.join)
    socket.create_server(("127.0.0.1", port)).close()
    assert capfd.readouterr().err == ""


async def test_a_busy_port_is_the_users_to_change():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(UserError, match=f"port {port} is in use"):
            async with embedded_broker(port):
                pass


async def test_mqtt_5_with_a_will_is_refused_and_not_left_waiting():
    body = b"\0\4MQTT\5\6\0\x3c\0" + b"\0\1g" + b"\0" + b"\0\6status" + b"\0\7offline"
    async with embedded_broker() as port:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(bytes([0x10, len(body)]) + body)
        assert await asyncio.wait_for(reader.read(), PATIENCE_S) == b"\x20\2\0\1"
        writer.close()
