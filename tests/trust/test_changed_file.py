"""The user changes the configuration of a calibrated plant."""

import asyncio

import pytest

from tests.machine.support import change_file
from tests.support.plant import alone, simulated, simulated_bus
from tests.support.rig import encoder_config, until
from tests.trust.support import SINGLE_TURN, single_turn, travel

pytestmark = pytest.mark.usefixtures("clock")


def line(**addresses):
    encoders = [encoder_config("rde-modbus", n, bits=12, address=a) for n, a in addresses.items()]
    return simulated_bus(*encoders)


@pytest.mark.parametrize("kind", SINGLE_TURN)
@pytest.mark.parametrize("how", ["reload", "restart"])
async def test_a_renamed_encoder_is_in_doubt_until_it_has_its_name_back(tmp_path, kind, how):
    async with simulated(tmp_path, single_turn(kind)) as run:
        await run.send("preset", "90")
        await change_file(run, single_turn(kind, name="main boom"), how)
        assert (await run.next(name="main boom")).alarms == ("calibration_uncertain",)
        (doubt,) = run.status.encoders["main boom"].doubts
        assert "`encoderd calibration rename shaft 'main boom'`" in doubt
        await change_file(run, single_turn(kind), how)
        record = await run.next()
        assert (record.position, record.quality) == (90, "good")


async def test_an_old_name_is_in_doubt_once_the_encoder_was_zeroed_under_a_new_one(tmp_path):
    async with simulated(tmp_path, line(shaft=1)) as run:
        await run.send("preset", "90")
        await run.reload(line(boom=1))
        await run.online(name="boom")
        assert (await run.command("zero", name="boom"))[1].quality == "good"
        await run.reload(line(shaft=1))
        assert (await run.next()).quality == "bad"
        assert (await run.command("preset", "90"))[1].quality == "good"
        await run.restart()
        assert (await run.next()).quality == "good"


async def test_the_latest_zero_holds_even_if_the_system_clock_was_set_back(tmp_path, clock):
    async with simulated(tmp_path, line(shaft=1)) as run:
        await run.send("preset", "90")
        clock.epoch_s -= 3600
        await run.reload(line(boom=1))
        await run.online(name="boom")
        await run.send("zero", name="boom")
        await run.restart()
        assert (await run.next(name="boom")).quality == "good"
        await run.reload(line(shaft=1))
        assert (await run.next()).quality == "bad"


@pytest.mark.parametrize("crash", [False, True])
async def test_an_unconfirmed_zero_under_a_new_name_also_doubts_the_old_one(tmp_path, crash):
    async with simulated(tmp_path, line(shaft=1)) as run:
        await run.send("preset", "90")
        await run.reload(line(boom=1))
        await run.online(name="boom")
        run.device.faults.deaf_after_write_s = 4
        run.submit("zero", name="boom")
        await until(lambda: run.device.zeros)
        if crash:
            await run.crash()
        await asyncio.sleep(5)
        await change_file(run, line(shaft=1), "restart")
        assert (await run.next()).quality == "bad"


@pytest.mark.parametrize("calibrate", ["device", "host"])
async def test_a_zero_after_a_rename_keeps_the_direction(tmp_path, calibrate):
    async with simulated(tmp_path, single_turn("rde-modbus", calibrate=calibrate)) as run:
        await run.send("direction", "ccw")
        await run.send("zero")
        await run.reload(single_turn("rde-modbus", calibrate=calibrate, name="boom"))
        await run.online(name="boom")
        await run.send("zero", name="boom")
        await travel(run.device, -0.25)
        record = await run.next(name="boom")
        assert (record.position, record.quality) == (90, "good")
        assert run.status.encoders["boom"].calibration.direction == "ccw"


async def test_two_encoders_that_change_names_are_both_in_doubt(tmp_path):
    async with simulated(tmp_path, line(shaft=1, gate=2)) as run:
        await run.send("preset", "90")
        await run.send("preset", "45", name="gate")
        await run.reload(line(shaft=2, gate=1))
        assert (await run.next()).quality == "bad"
        assert (await run.next(name="gate")).quality == "bad"


async def test_a_new_port_alone_keeps_the_calibration(tmp_path):
    async with simulated(tmp_path, alone("rde-modbus", bits=12)) as run:
        await run.send("preset", "90")
    async with simulated(tmp_path, alone("rde-modbus", {"port": "/dev/other"}, bits=12)) as run:
        record = await run.next()
        assert (record.position, record.quality) == (90, "good")


@pytest.mark.parametrize("kind", SINGLE_TURN)
async def test_a_reload_of_the_unit_does_not_interrupt_the_readings(tmp_path, kind):
    async with simulated(tmp_path, single_turn(kind, track_turns=True), steps=0) as run:
        run.device.shaft.spin(30)
        await asyncio.sleep(2.5)
        since = run.mark()
        await run.reload(single_turn(kind, track_turns=True, unit="degrees"))
        await asyncio.sleep(2.5)
        records = run.seen("record", since=since)
        assert {(each.quality, each.rpm is None) for each in records} == {("good", False)}
        assert (records[-1].turns, run.seen("online", since=since)) == (2, [])
        assert len(records) >= 124
        assert (await run.send("zero")).ok


async def test_a_bus_that_a_reload_restarts_keeps_the_turns_of_a_moving_shaft(tmp_path):
    async with simulated(tmp_path, single_turn("rde-modbus", track_turns=True), steps=0) as run:
        run.device.shaft.spin(30)
        await asyncio.sleep(2.5)
        await run.reload(single_turn("rde-modbus", track_turns=True, refresh_hz=20))
        await asyncio.sleep(2.5)
        record = await run.next()
        assert (record.turns, record.quality) == (2, "good")


async def test_the_direction_key_is_applied_in_the_gateway_and_locks_the_command(tmp_path):
    async with simulated(tmp_path, single_turn("rde-modbus", direction="ccw"), steps=1024) as run:
        assert (await run.next()).position == 270
        assert (await run.send("direction", "ccw")).ok
        assert (await run.send("direction", "cw")).error == "locked"
        await run.send("zero")
        await travel(run.device, -0.25)
        assert ((await run.next()).position, run.device.direction) == (90, "cw")


async def test_a_direction_key_that_reverses_a_calibration_is_a_doubt(tmp_path):
    async with simulated(tmp_path, single_turn("ssi")) as run:
        await run.send("preset", "90")
        await run.reload(single_turn("ssi", direction="ccw"))
        assert (await run.next()).quality == "bad"
        await run.reload(single_turn("ssi", direction="cw"))
        record = await run.next()
        assert (record.position, record.quality) == (90, "good")


async def test_require_calibration_asks_for_the_whole_position(tmp_path):
    async with simulated(tmp_path, alone("blue-modbus", require_calibration=True)) as run:
        assert (await run.next()).alarms == ("calibration_uncertain",)
        assert (await run.command("preset", {"angle": 5}))[1].quality == "bad"
        assert (await run.command("preset", "5"))[1].quality == "good"
        assert (await run.command("preset", {"turns": 5}))[1].quality == "good"
        await run.stop()
        (tmp_path / "calibration.sqlite").unlink()
        run.start()
        assert (await run.next()).quality == "bad"


async def test_two_zeros_are_told_apart_while_the_system_clock_is_behind(tmp_path, clock):
    async with simulated(tmp_path, line(boom=1)) as run:
        await run.send("zero", name="boom")
        clock.epoch_s -= 3600
        await run.reload(line(shaft=1))
        await run.online()
        dates = []
        for _ in range(2):
            await run.send("zero")
            dates.append(run.status.encoders["shaft"].calibration.ts)
        assert dates[0] != dates[1]
