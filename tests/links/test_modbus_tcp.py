"""The bus `modbus-tcp`, against scripted servers and the simulated converter."""

import asyncio
import contextlib

import pytest
from structlog.testing import capture_logs

from encoderd.commission.lookup import ArgumentError
from encoderd.commission.scan.modbus_tcp import ModbusTcpScan
from encoderd.commission.scan.options import Progress, ScanOptions
from encoderd.commission.setup.families import family_of
from encoderd.faults import Corrupt, LinkError, NoAnswer, Refused, WrongServerMode
from encoderd.gateway.load import load_config
from encoderd.sim.blue import BlueModbus
from encoderd.sim.profiled import ProfiledModbus
from encoderd.sim.servers import ModbusTcpServer
from encoderd.sim.wire import DeviceServer
from tests.config.files import ROOT, fault, loaded, plant
from tests.support.plant import alone, simulated, simulated_bus
from tests.support.rig import bus_config, encoder_config, rig, until

BRITER = {"profile": "briter", "bits": 12, "turn_bits": 12}
TCP = {"type": "modbus-tcp"}
BUS = "type: modbus-tcp, host: 127.0.0.1"
ANSWER = "0000 0007 01 03 04 0001763B"
OTHER = "0000 0007 01 03 04 00000001"


@contextlib.asynccontextmanager
async def scripted(*answers):
    """Sends each answer after a request, byte by byte. TT is the request's transaction."""
    requests = []

    async def serve(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            for answer in answers:
                requests.append(await reader.read(260))
                for byte in bytes.fromhex(answer.replace("TT", requests[-1][:2].hex())):
                    writer.write(bytes([byte]))
                    await asyncio.sleep(0)
            await reader.read(260)

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        port = server.sockets[0].getsockname()[1]
        bus = bus_config(encoder_config("modbus", **BRITER), host="127.0.0.1", port=port, **TCP)
        async with rig(bus.model_copy(update={"timeout_ms": 10_000})) as r:
            r.requests = requests
            yield r


async def test_the_example_frames():
    async with scripted(*[f"TT {ANSWER}"] * 7) as r:
        assert {(await r.driver.read()).steps for _ in range(7)} == {95803}
        assert r.requests[-1] == bytes.fromhex("00 07 00 00 00 06 01 03 00 00 00 02")


async def test_other_transactions_and_second_answers_are_dropped():
    async with scripted(f"7777 {OTHER} TT {ANSWER} TT {OTHER}", f"0001 {OTHER} TT {ANSWER}") as r:
        assert [(await r.driver.read()).steps for _ in range(2)] == [95803, 95803]


async def test_an_answer_that_was_kept_from_the_last_connection_is_dropped():
    async with scripted(f"0001 {OTHER} TT {ANSWER}") as r:
        await r.driver.read()
        await r.link.close()
        await r.link.open()
        assert (await r.driver.read()).steps == 95803


@pytest.mark.parametrize(
    ("answer", "error", "message"),
    [
        ("TT 0000 0007 02 03 04 0001763B", Corrupt, "from unit 2"),
        ("TT 0000 0007 01 04 04 0001763B", Corrupt, "does not fit"),
        ("TT 0000 0005 01 03 02 763B", Corrupt, "does not fit"),
        ("TT 0000 0007 01 03 02 0001763B", Corrupt, "does not fit"),
        ("TT 0000 0002 01 03", Corrupt, "does not fit"),
        ("TT 0000 0003 01 83 02", Refused, "illegal data address .* at register 0"),
        ("TT 0000 0003 01 83 0A", NoAnswer, "converter gets no answer from unit 1"),
        ("TT 0000 0003 01 83 0B", NoAnswer, "converter gets no answer from unit 1"),
        ("01 03 04 0001763B CC40", WrongServerMode, "needs `type: serial`"),
    ],
)
async def test_an_answer_that_does_not_fit_gives_no_position(answer, error, message):
    async with scripted(answer) as r:
        with pytest.raises(error, match=message):
            await r.driver.read()


async def test_a_write_needs_its_own_acknowledgement():
    async with scripted("TT 0000 0006 01 06 0008 0001", "TT 0000 0006 01 06 0009 0001") as r:
        await r.driver.set_position(0)
        with pytest.raises(Corrupt):
            await r.driver.set_position(0)
        with pytest.raises(LinkError):
            await r.driver.set_position(0)


async def test_a_write_is_not_repeated_after_a_reconnect(clock, tmp_path):
    async with simulated(tmp_path, alone("modbus", TCP, **BRITER)) as run:
        write = run.device.write

        def write_and_hang_up(*arguments):
            write(*arguments)
            clock.call_at(clock.now, run.wire.unplug)
            clock.call_at(clock.now + 0.05, run.wire.plug)

        run.device.write = write_and_hang_up
        await run.send("zero", "1")
        await asyncio.sleep(10)
        record = await run.next()
        assert run.wire.connections == 2
        assert [request[1] for request in run.device.requests].count(6) == 1
        assert record.position == 0 or record.quality != "good"


async def test_flat_out_every_reading_is_published_in_order_around_a_command(clock, tmp_path):
    async with simulated(tmp_path, alone("modbus", TCP, refresh_hz=10_000, **BRITER)) as run:
        sent = []
        run.device.on_sent = lambda steps, at: sent.append(steps)
        since = run.mark()
        result, record = await run.command("zero", "1")
        assert (result.applied, record.position, record.quality) == ("device", 0, "good")
        for steps in range(1, 20):
            run.device.hold(steps)
            await asyncio.sleep(0.003)
        run.wire.unplug()
        await run.online(False)
        records = run.seen("record", since=since)
        assert [each.seq for each in records] == sorted(each.seq for each in records)
        moving = [steps for steps in sent if steps not in (0, 1000)]
        assert len(moving) > 19
        assert [each.counts for each in records[-len(moving) :]] == moving


async def test_a_server_that_hangs_gets_a_new_connection(clock, tmp_path):
    async with simulated(tmp_path, alone("blue-modbus", TCP)) as run:
        run.wire.hang()
        run.device.hold(2000)
        await run.next(lambda record: record.counts == 2000)
        assert run.wire.connections == 2


async def test_late_answers_are_dropped_and_named(clock, tmp_path):
    with capture_logs() as logs:
        async with simulated(tmp_path, alone("blue-modbus", {**TCP, "timeout_ms": 100})) as run:
            run.device.faults.delay_s = 0.15
            await asyncio.sleep(0.2)
            since = run.mark()
            await until(lambda: any("`timeout_ms: 300`" in entry["event"] for entry in logs))
            assert not run.seen("record", since=since)


async def test_a_dead_unit_leaves_its_neighbour_online(clock, tmp_path):
    encoders = [encoder_config("blue-modbus", f"e{unit}", address=unit) for unit in (1, 2)]
    async with simulated(tmp_path, simulated_bus(*encoders, **TCP)) as run:
        run.devices["e1"].faults.silent = True
        await asyncio.sleep(20)
        assert (run.seen("online", "e1")[-1], all(run.seen("online", "e2"))) == (False, True)
        assert run.wire.connections == 1


@pytest.mark.parametrize(
    ("entry", "bus", "message"),
    [
        ("driver: blue-modbus, listen: true", BUS, "listen: needs a serial line"),
        ("driver: tformat", BUS, "needs a bus with `type: serial`, not modbus-tcp"),
        ("driver: blue-modbus", "type: modbus-tcp", "host: is required"),
        ("driver: blue-modbus", "type: modbus-tcp, host: '127.0.0.1:502'", "a key of its own"),
        ("driver: blue-modbus", "type: modbus-tcp, host: 'tcp://127.0.0.1'", "address alone"),
        ("driver: blue-modbus, address: 0", "port: /dev/ttyUSB0", "must be 1 to 254"),
        ("driver: blue-modbus, address: 255", "port: /dev/ttyUSB0", "must be 1 to 254"),
    ],
)
def test_mistakes_in_the_file(entry, bus, message):
    assert message in fault(plant(f"name: a, {entry}", bus=bus))


def test_setup_refuses_what_modbus_tcp_cannot_carry():
    config = loaded(plant("name: a, driver: blue-modbus, address: 255", bus=BUS))
    assert config.buses[0].place == "127.0.0.1:502"
    with pytest.raises(ArgumentError, match="not plain Modbus"):
        family_of(config, "a", None)


async def scan(wire, **options):
    url = wire.port.replace("socket", "modbus-tcp")
    return await ModbusTcpScan(url, ScanOptions(**options), Progress()).run()


async def test_scan_only_reads_and_prints_a_valid_file(clock):
    briter = encoder_config("modbus", **BRITER).profile
    witmotion = encoder_config("modbus", profile="witmotion-jy-me02").profile
    devices = (
        BlueModbus(address=2),
        ProfiledModbus(briter, address=3, baud=115200),
        ProfiledModbus(witmotion, address=0x50, baud=115200),
    )
    with ModbusTcpServer(*devices) as wire:
        config = loaded((await scan(wire)).as_yaml())
    found = {name: keys.address for name, keys in config.encoders.items()}
    assert found == {"blue-2": 2, "modbus-3": 3, "witmotion": 0x50}
    assert {request[1] for request in wire.received} == {3}


async def test_scan_of_a_server_in_raw_mode_stops_early_and_spares_an_amt21(clock):
    with DeviceServer(BlueModbus()) as wire:
        result = await scan(wire, addresses=[0x5E, 0x75, *range(1, 248)])
    assert not result.findings
    assert f"scan {wire.port}" in result.notes[-1]
    assert 0 < len(wire.received) <= 20
    assert not {0x5E, 0x75} & set(b"".join(wire.received))


async def test_the_example_file_runs_simulated(clock, tmp_path):
    [bus] = load_config(ROOT / "config/modbus-tcp.yaml").buses
    local = bus.model_copy(update={"host": "127.0.0.1"})
    async with simulated(tmp_path, local) as run:
        for name in ("upper-gate", "lower-gate"):
            record = await run.next(name=name)
            assert (record.counts, record.quality) == (1000, "good")
