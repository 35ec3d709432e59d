"""A zero must be where the user meant it, and must not be lost."""

import asyncio
import time

import pytest
from msgspec.structs import replace
from structlog.testing import capture_logs

from tests.support.plant import alone, simulated
from tests.support.rig import until
from tests.trust.support import good_positions, on_disk, single_turn, travel

pytestmark = pytest.mark.usefixtures("clock")

RDE = alone("rde-modbus", bits=12)
WRITABLE = {
    "rde-modbus": RDE,
    "rde-command": alone("rde-command", bits=12),
    "blue-modbus": alone("blue-modbus"),
    "canopen": alone("canopen", address=5),
}


@pytest.mark.parametrize(
    "bus",
    [alone("blue-modbus", listen=True, silence_s=0), single_turn("rde-stream", silence_s=0)],
    ids=["blue-modbus", "rde-stream"],
)
async def test_no_zero_after_the_last_frames_of_a_move_failed_their_check(tmp_path, bus):
    async with simulated(tmp_path, bus) as run:
        run.device.faults.corrupt_probability = 1
        await travel(run.device, 0.02)
        run.device.period_s = None
        await asyncio.sleep(1)
        assert (await run.send("zero")).error == "offline"


@pytest.mark.parametrize("kind", ["rde-modbus", "rde-stream", "ssi"])
@pytest.mark.parametrize("max_rpm", [None, 10])
@pytest.mark.parametrize("nth", range(4))
async def test_a_wild_frame_does_not_become_the_zero(tmp_path, kind, max_rpm, nth):
    async with simulated(tmp_path, single_turn(kind, calibrate="host", max_rpm=max_rpm)) as run:
        report = run.device.report
        errors = iter([0] * nth + [1500])
        run.device.report = lambda at: report(at) + next(errors, 0)
        assert (await run.send("zero")).ok
        await asyncio.sleep(1.5)
        record = await run.next()
        assert (record.counts, record.quality) == (0, "good")


@pytest.mark.parametrize("kind", WRITABLE)
@pytest.mark.parametrize("then_preset", [False, True])
async def test_a_zero_that_the_encoder_carries_out_late_is_not_applied_twice(
    tmp_path, kind, then_preset
):
    async with simulated(tmp_path, WRITABLE[kind]) as run:
        run.device.faults.preset_delay_s = 3
        result = await run.send("zero")
        assert result.error == "not_confirmed"
        assert "calibrate: host" in result.message
        if then_preset:
            keys = WRITABLE[kind].encoders[0].model_dump(exclude_unset=True)
            await run.reload(alone(**keys, calibrate="host"))
            assert (await run.command("preset", "90"))[1].quality == "good"
        since = run.mark()
        await asyncio.sleep(3)
        assert good_positions(run, since) <= {90}
        assert (await run.next()).alarms == ("calibration_uncertain",)


@pytest.mark.parametrize("kind", ["rde-modbus", "blue-modbus"])
async def test_a_second_zero_to_an_encoder_that_was_late_is_watched_for(tmp_path, kind):
    async with simulated(tmp_path, WRITABLE[kind]) as run:
        run.device.faults.preset_delay_s = 1.5
        await run.send("zero")
        assert (await run.send("zero")).ok
        await travel(run.device, 0.125)
        await asyncio.sleep(2)
        assert (await run.next()).alarms == ("calibration_uncertain",)


@pytest.mark.parametrize("kind", ["rde-modbus", "canopen"])
async def test_an_encoder_that_is_deaf_after_its_zero_is_not_zeroed_again(tmp_path, kind):
    async with simulated(tmp_path, WRITABLE[kind]) as run:
        run.device.faults.deaf_after_write_s = 1
        run.submit("zero")
        await until(lambda: run.device.zeros)
        since = run.mark()
        await travel(run.device, 45 / 360, rpm=15)
        await asyncio.sleep(5)
        assert run.seen("record", since=since)
        assert good_positions(run, since) <= {45}


@pytest.mark.parametrize(("stall_s", "ok"), [(3, True), (12, False)])
async def test_a_command_is_not_run_long_after_a_stall(tmp_path, clock, stall_s, ok):
    async with simulated(tmp_path, RDE) as run:
        run.submit("zero")
        clock.stall(stall_s)
        await asyncio.sleep(3)
        (result,) = run.seen("result")
        assert (result.ok, run.device.zeros) == (ok, int(ok))
        assert ok or result.error == "expired"


async def test_time_in_the_queue_does_not_expire_a_command(tmp_path, clock):
    async with simulated(tmp_path, RDE) as run:
        clock.disk_s = 4
        for angle in ("10", "20", "30"):
            run.submit("preset", angle)
        await asyncio.sleep(15)
        assert [result.ok for result in run.seen("result")] == [True] * 3


@pytest.mark.parametrize("kind", ["rde-modbus", "blue-modbus"])
async def test_a_lost_answer_to_the_same_direction_costs_no_zero(tmp_path, kind):
    async with simulated(tmp_path, WRITABLE[kind]) as run:
        await run.send("direction", "ccw")
        await run.send("zero")
        since = run.mark()
        answer = run.device.answer

        def lose_it(request, at):
            frame = answer(request, at)
            return frame if request[1] == 3 else None

        run.device.answer = lose_it
        assert (await run.send("direction", "ccw")).error == "not_confirmed"
        run.device.answer = answer
        assert (await run.command("direction", "ccw"))[0].ok
        records = run.seen("record", since=since)
        assert {(each.position, each.quality) for each in records} == {(0, "good")}


@pytest.mark.parametrize("driver", ["tformat", "rde-modbus"])
async def test_a_zero_that_changes_nothing_keeps_the_preset_for_other_bits(tmp_path, clock, driver):
    async with simulated(tmp_path, alone(driver, bits=17)) as run:
        await run.send("preset", "90")
        preset = on_disk(tmp_path)
    async with simulated(tmp_path, alone(driver, bits=18, calibrate="device")) as run:
        clock.disk_s = 2
        result = await run.send("zero", {"expires": (time.time() + 1) * 1000})
        assert result.error == "expired"
    assert replace(on_disk(tmp_path), spare_serial=None) == preset


async def test_a_zero_after_a_damaged_file_says_that_the_direction_is_unknown(tmp_path):
    bus = single_turn("ssi")
    async with simulated(tmp_path, bus) as run:
        await run.send("direction", "ccw")
    (tmp_path / "calibration.sqlite").write_bytes(b"damaged" * 1000)
    with capture_logs() as logs:
        async with simulated(tmp_path, bus) as run:
            message = (await run.send("zero")).message
    assert "unknown, and is taken as cw" in message
    assert "the key `direction`" in message
    assert any(message in entry["event"] for entry in logs)


async def test_the_direction_key_outlasts_a_damaged_file(tmp_path):
    (tmp_path / "calibration.sqlite").write_bytes(b"damaged" * 1000)
    async with simulated(tmp_path, single_turn("ssi", direction="ccw")) as run:
        assert not (await run.send("zero")).message
        await travel(run.device, -0.25)
        record = await run.next()
        assert (record.position, record.quality) == (90, "good")


@pytest.mark.parametrize("steps", range(0, 4096, 512))
async def test_a_zero_on_the_move_and_a_silence_never_get_the_old_offset(tmp_path, steps):
    async with simulated(tmp_path, RDE, steps=steps) as run:
        assert (await run.send("preset", "100")).applied == "host"
        run.device.shaft.spin(15)
        run.device.faults.deaf_after_write_s = 1.7
        run.submit("zero")
        await until(lambda: run.device.zeros)
        zeroed_ms = time.time() * 1000
        since = run.mark()
        await asyncio.sleep(3)
        records = run.seen("record", since=since)
        good = [each for each in records if each.quality == "good"]
        turned = [(each.ts - zeroed_ms) * 0.09 for each in good]
        assert records
        assert [each.position for each in good] == pytest.approx(turned, abs=3)


async def test_a_clear_wire_zeroes_an_encoder_that_is_silent_at_rest(tmp_path):
    pin = {"chip": "gpiochip0", "line": 5}
    async with simulated(tmp_path, single_turn("rde-stream", silence_s=0, clear_pin=pin)) as run:
        run.device.sends_only_when_moving = True
        await asyncio.sleep(1)
        result, record = await run.command("zero")
        assert (result.ok, result.applied) == (True, "device")
        assert (record.position, record.quality) == (0, "good")


async def test_a_zero_that_is_carried_out_late_outlasts_the_encoders_power(tmp_path):
    async with simulated(tmp_path, WRITABLE["canopen"]) as run:
        run.device.faults.preset_delay_s = 1.5
        assert (await run.send("zero")).applied == "device"
        run.device.power_cycle()
        await asyncio.sleep(3)
        record = await run.next()
        assert (record.position, record.quality) == (0, "good")


@pytest.mark.parametrize("rpm_after", [4, 0])
async def test_a_zero_of_the_turns_alone_does_not_pass_for_the_whole(tmp_path, rpm_after):
    async with simulated(tmp_path, alone("blue-modbus"), steps=0) as run:
        run.device.shaft.move_by(4.05)
        run.device.shaft.spin(4)
        run.device.faults.deaf_after_write_s = 1.5
        asyncio.get_running_loop().call_later(0.3, run.device.shaft.spin, rpm_after)
        assert (await run.send("zero")).error == "not_confirmed"
        assert (await run.next()).alarms == ("calibration_uncertain",)


async def test_a_late_zero_that_confirms_the_next_leaves_that_one_watched_for(tmp_path):
    async with simulated(tmp_path, RDE, steps=0) as run:
        run.device.faults.preset_delay_s = 0.6
        await run.send("zero")
        run.device.shaft.spin(48)
        await run.send("zero")
        await asyncio.sleep(1)
        assert (await run.next()).alarms == ("calibration_uncertain",)


@pytest.mark.parametrize("late_s", [0.25, 0.35, 0.45, 0.6, 0.9])
@pytest.mark.parametrize(
    "bus",
    [
        single_turn("rde-can"),
        alone("briter-can", bits=12),
        alone("canopen", address=5, bits=12),
    ],
    ids=["rde-can", "briter-can", "canopen"],
)
async def test_a_frame_from_before_a_zero_that_comes_after_it_is_dropped(tmp_path, bus, late_s):
    async with simulated(tmp_path, bus, steps=1024) as run:
        await asyncio.sleep(1)
        run.device.faults.delay_next_s = late_s
        await until(lambda: not run.device.faults.delay_next_s)
        assert (await run.send("zero")).applied == "device"
        since = run.mark()
        await asyncio.sleep(2)
        assert good_positions(run, since) == {0}
        run.device.hold(1024)
        assert (await run.next(lambda record: record.position)).position == 90
