import asyncio
import contextlib
import socket
import time

import pytest
from msgspec.structs import replace

from encoderd.model import Quality
from encoderd.outputs.mqtt import plain
from tests.outputs.mqtt.harness import eventually, record
from tests.support.proxy import Proxy

POSITION = "p/boom/position"


def read(plant, position, quality=Quality.GOOD, age_s=0):
    plant.seq += 1
    ts = (time.time() - age_s) * 1000
    made = replace(record(plant.seq), ts=ts, position=position, quality=quality)
    plant.output.records(plant.status.encoders["boom"], [made])


@pytest.fixture
def proxy(broker):
    with contextlib.closing(Proxy(broker.port)) as made:
        yield made


@pytest.mark.parametrize(
    ("value", "text"),
    [(0.0, "0.0"), (-12.5, "-12.5"), (-2.5e-7, "-0.00000025"), (1.5e17, "150000000000000000")],
)
def test_a_number_has_no_exponent(value, text):
    assert plain.bare_number(value) == text.encode()


async def test_only_good_and_recent_positions_go_singly_and_unretained(plant, broker):
    mqtt = broker.observer()
    made = await plant(broker.port, publish={"plain": True, "batch_ms": 1000}, retain=True).start()
    read(made, 1.0)
    read(made, 2.0, Quality.UNCERTAIN)
    read(made, 3.0, Quality.BAD)
    read(made, 4.0, age_s=5)
    read(made, 0.00005)
    await mqtt.expect(POSITION, "0.00005")
    assert [each.text for each in mqtt.on(POSITION)] == ["1.0", "0.00005"]
    late = broker.observer()
    late.publish("end", "end")
    await late.expect("end")
    assert late.on(POSITION) == []


async def test_without_the_key_there_is_no_topic(plant, broker):
    mqtt = broker.observer()
    made = await plant(broker.port).start()
    read(made, 1.0)
    made.answer("end")
    await mqtt.expect("p/boom/result")
    assert mqtt.on(POSITION) == []


async def test_an_outage_is_replayed_as_history_only(plant, broker, proxy):
    mqtt = broker.observer()
    made = await plant(proxy.port, publish={"plain": True}, qos=1).start()
    proxy.cut()
    await made.connected(False)
    read(made, 1.0)
    proxy.restore()
    await mqtt.expect("p/boom/history")
    read(made, 2.0)
    assert (await mqtt.expect(POSITION)).text == "2.0"


async def test_nothing_is_queued_behind_a_stall(plant, broker, proxy, monkeypatch):
    mqtt = broker.observer()
    made = await plant(proxy.port, publish={"plain": True}).start()
    session = made.output._session
    await session.confirmed()
    monkeypatch.setattr(plain, "MAX_LAG_S", 0.05)
    proxy.stall()
    session.confirm(lambda _: None)
    await eventually(lambda: session.lag_s > 0.05)
    read(made, 1.0)
    monkeypatch.setattr(plain, "MAX_LAG_S", 30)
    proxy.restore()
    read(made, 2.0)
    assert (await mqtt.expect(POSITION)).text == "2.0"


async def test_an_unconfirmed_position_resets_the_connection(plant, broker, proxy, monkeypatch):
    monkeypatch.setattr(plain, "RESET_AFTER_S", 0.05)
    made = await plant(proxy.port, publish={"plain": True}).start()
    session = made.output._session
    with session._buffer.transport.get_extra_info("socket").dup() as sock:
        proxy.stall()
        read(made, 1.0)
        assert "publish.plain" in str(await asyncio.shield(session.ended))
        # With this option the kernel drops what it has not delivered.
        assert sock.getsockopt(socket.SOL_SOCKET, socket.SO_LINGER) == 1


async def test_a_proof_that_is_read_just_late_keeps_the_connection(plant, broker, monkeypatch):
    monkeypatch.setattr(plain, "RESET_AFTER_S", 0)
    monkeypatch.setattr(plain, "_PROOF_EVERY_S", 0)
    monkeypatch.setattr(plain, "_READ_S", 0.5)
    made = await plant(broker.port, publish={"plain": True}).start()
    session = made.output._session
    read(made, 1.0)
    await asyncio.sleep(0.7)
    assert session.open
