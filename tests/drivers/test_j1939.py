"""J1939, and the extended identifiers that it needs of every CAN port."""

import asyncio

import pytest

from encoderd.faults import Corrupt, OutOfRange, Refused
from encoderd.protocols import slcan
from encoderd.protocols.can import EXTENDED
from encoderd.sim.can_wire import SlcanAdapter, VirtualCan
from tests.support.can_rig import FakeKernel, can_bus, heard
from tests.support.plant import alone, simulated
from tests.support.rig import encoder_config, rig, until

H = bytes.fromhex
POSITION = EXTENDED | 0x18FFAA20
PEPPERL_FUCHS = H("4E B8 64 0A 0F 02 00 00")
BAUMER = H("18 91 B7 73 21 F0 01 40")
KEYS = {"address": 0x20, "bits": 14, "turn_bits": 14}


async def outcome(*frames, wire_type=VirtualCan, **keys):
    with wire_type() as wire:
        async with rig(can_bus(wire, encoder_config("j1939", **KEYS | keys))) as bench:
            bench.wire = wire
            await until(wire._is_open)
            await heard(bench, *frames)
    return [(each.steps, set(each.alarms)) for each in bench.samples], list(map(type, bench.faults))


@pytest.mark.parametrize("wire_type", [VirtualCan, SlcanAdapter])
async def test_any_priority_but_no_other_source_group_or_page(wire_type):
    ours = [POSITION, EXTENDED | 0x0CFFAA20]
    others = [POSITION + 1, POSITION + 0x100, POSITION + 0x1000000, 0x220]
    frames = [(identifier, PEPPERL_FUCHS) for identifier in ours + others]
    assert await outcome(*frames, wire_type=wire_type) == ([(174372942, set())] * 2, [])


async def test_baumers_example_has_a_fault():
    found = await outcome((EXTENDED | 0x18FFAAAC, BAUMER), address=0xAC, turn_bits=18)
    assert found == ([(0x73B79118, {"device_error"})], [])


async def test_what_is_no_position():
    frames = [PEPPERL_FUCHS[:4], BAUMER, b"\xff" * 8, H("01 00 00 00 FF FF FF FF")]
    found = await outcome(*[(POSITION, data) for data in frames])
    assert found == ([(1, set())], [Corrupt, OutOfRange, Refused])


async def test_socketcan_filters_receives_and_sends_extended_frames(monkeypatch):
    kernel = FakeKernel(monkeypatch)
    try:
        async with rig(can_bus(kernel, encoder_config("j1939", **KEYS))) as bench:
            assert (0x98FFAA20, 0x9FFFFFFF) in kernel.filters
            kernel.deliver(0x98FFAA20, PEPPERL_FUCHS)
            assert (await until(lambda: bench.samples))[0].steps == 174372942
            await bench.link.send((EXTENDED | 0x120, b"a"))
            assert kernel.sent == [(0x80000120, b"a")]
    finally:
        kernel.close()


def test_slcan_lines_with_extended_identifiers():
    frame = (EXTENDED | 0x185, H("4726"))
    assert slcan.line_for(frame) == b"T0000018524726\r"
    text = b"\rT0000018524726\rx0000018524726EA60\rT000001852472\rT2000018524726\r"
    assert slcan.Decoder().feed(text) == ([frame] * 2, [b"T000001852472", b"T2000018524726"])


async def test_nothing_is_ever_sent(clock, tmp_path):
    async with simulated(tmp_path, alone("j1939", **KEYS)) as run:
        for command, payload in (("direction", "ccw"), ("zero", "1"), ("clear_alarms", "1")):
            assert (await run.send(command, payload)).ok
        run.device.alarms.add("device_error")
        await run.next(lambda record: record.quality == "uncertain")
        run.device.faults.silent = True
        await asyncio.sleep(10)
        assert not run.wire.received


async def zero_and_swap_for_a_spare(run):
    """Returns the first encoder's keys. The gateway hears both claim the address."""
    run.device.power_cycle()
    await asyncio.sleep(1)
    assert (await run.command("zero", "1"))[1].quality == "good"
    original = {"offset": run.device.offset, "serial": run.device.serial}
    run.device.swap_for_spare()
    await asyncio.sleep(1)
    return original


async def test_another_device_that_claims_the_address_puts_the_zero_in_doubt(clock, tmp_path):
    async with simulated(tmp_path, alone("j1939", **KEYS)) as run:
        await zero_and_swap_for_a_spare(run)
        assert "calibration_uncertain" in (await run.next()).alarms
        assert not [r for r in run.seen("record")[-30:] if r.position and r.quality == "good"]


async def test_a_spare_stays_in_doubt_when_the_port_is_opened_again(clock, tmp_path):
    async with simulated(tmp_path, alone("j1939", **KEYS)) as run:
        await zero_and_swap_for_a_spare(run)
        run.wire.unplug()
        await run.online(False)
        run.wire.plug()
        assert "calibration_uncertain" in (await run.next()).alarms


@pytest.mark.parametrize("crash", [False, True])
async def test_a_spare_stays_in_doubt_after_a_restart_until_it_is_zeroed(clock, tmp_path, crash):
    async with simulated(tmp_path, alone("j1939", **KEYS)) as run:
        await zero_and_swap_for_a_spare(run)
        await (run.crash() if crash else run.stop())
        run.start()
        assert (await run.next()).alarms == ("calibration_uncertain",)
        assert (await run.command("zero", "1"))[1].quality == "good"
        await run.restart()
        run.device.power_cycle()
        await asyncio.sleep(1)
        record = await run.next()
        assert (record.position, record.quality) == (0, "good")


async def test_the_calibrated_encoder_is_good_again_when_it_is_put_back(clock, tmp_path):
    async with simulated(tmp_path, alone("j1939", **KEYS)) as run:
        original = await zero_and_swap_for_a_spare(run)
        await run.restart()
        await run.next()
        run.device.swap_for_spare(**original)
        await asyncio.sleep(1)
        await run.restart()
        record = await run.next()
        assert (record.position, record.quality) == (0, "good")
