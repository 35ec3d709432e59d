"""Silence that has another cause is not taken for a server that hangs."""

import asyncio
import contextlib
from urllib.parse import urlsplit

import pytest

from encoderd.links.hardware import Hardware
from encoderd.sim.catalog import create_device
from encoderd.sim.servers import ModbusTcpServer
from encoderd.sim.shaft import Shaft
from encoderd.sim.wire import DeviceServer
from tests.drivers.test_profiled import U32, profile
from tests.support.plant import running
from tests.support.rig import bus_config, encoder_config


class QuietConverter(ModbusTcpServer):
    """Like many real ones, it says nothing for a unit that does not answer."""

    def _give_up(self, request):
        if request in self._waiting:
            self._waiting.remove(request)


pytestmark = [
    pytest.mark.usefixtures("clock"),
    pytest.mark.parametrize("server_type", [QuietConverter, DeviceServer]),
]


@contextlib.asynccontextmanager
async def served(state_dir, server_type, encoders):
    """Of the configured encoders, only the last is connected."""
    line = bus_config(*encoders, port="none", baud=115200)
    with server_type(create_device(encoders[-1], line, Shaft()).hold(1000)) as wire:
        if server_type is DeviceServer:
            keys = {"port": wire.port, "baud": 115200}
        else:
            keys = {"type": "modbus-tcp", "host": "127.0.0.1", "port": urlsplit(wire.port).port}
        async with running(state_dir, Hardware(), bus_config(*encoders, **keys)) as run:
            run.wire = wire
            yield run


async def test_a_long_wait_between_two_writes_keeps_the_connection(tmp_path, server_type):
    zero = "zero: [{register: 8, value: 1, wait_ms: 4000}, {register: 9, value: 1}]"
    encoder = encoder_config("modbus", profile=profile(U32, zero))
    async with served(tmp_path, server_type, [encoder]) as run:
        await run.next()
        result, record = await run.command("zero", "1")
        assert (result.ok, record.position, record.quality) == (True, 0, "good")


async def test_many_dead_encoders_do_not_keep_the_last_from_being_asked(tmp_path, server_type):
    encoders = [encoder_config("blue-modbus", f"e{unit}", address=unit) for unit in range(1, 13)]
    async with served(tmp_path, server_type, encoders) as run:
        await run.next(name="e12")
        connections = run.wire.connections
        await asyncio.sleep(20)
        assert run.wire.connections == connections
