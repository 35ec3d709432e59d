"""A zero holds only while the position is found in the same way in the encoder's answer."""

import pytest

from encoderd.axis.axis import Axis
from encoderd.axis.calibration import Calibration, Fingerprint
from encoderd.drivers.modbus.profile import Profile
from encoderd.model import Sample
from tests.machine.support import change_file
from tests.support.plant import alone, simulated
from tests.support.rig import encoder_config

POSITION = {"register": 0, "type": "u32"}


def keys(**read):
    return {"profile": Profile.model_validate({"read": read}), "bits": 12, "turn_bits": 4}


def bus(**changes):
    return alone("modbus", **keys(position=POSITION | changes))


@pytest.mark.parametrize("how", ["reload", "restart"])
async def test_another_scale_is_in_doubt_until_it_is_put_back(clock, tmp_path, how):
    async with simulated(tmp_path, bus()) as run:

        async def record_with(changed):
            await change_file(run, changed, how)
            return await run.next()

        await run.command("zero", "1")
        assert (await record_with(bus(scale=2))).alarms == ("calibration_uncertain",)
        assert "(holding register 0, 32 bits)" in run.status.encoders["shaft"].doubts[0]
        record = await record_with(bus())
        assert (record.position, record.quality) == (0, "good")

        await record_with(bus(scale=2))
        await run.command("zero", "1")
        await run.restart()
        record = await run.next()
        assert (record.position, record.quality) == (0, "good")


async def test_a_signed_type_keeps_the_zero(clock, tmp_path):
    async with simulated(tmp_path, bus()) as run:
        await run.command("zero", "1")
        await run.reload(bus(type="i32"))
        record = await run.next()
        assert (record.position, record.quality) == (0, "good")


def test_a_calibration_from_release_0_1_0_takes_the_decoding_of_its_first_reading():
    config = encoder_config("eltra-ssi", bits=12)
    made_for = Fingerprint("eltra-ssi", True, config.resolution)
    axis = Axis(config, Calibration(made_for, ts=1.0, offset=-100, anchor=0))
    sample = Sample(100, config.resolution, 0.0)
    assert axis.record(sample, 0.0).quality == "good"
    packed = Axis(encoder_config("eltra-ssi", bits=12, layout="packed"), axis.to_keep())
    assert packed.record(sample, 0.0).alarms == ("calibration_uncertain",)


# These texts are in users' calibration files, so they must never change.
@pytest.mark.parametrize(
    ("driver", "given", "stored"),
    [
        ("modbus", {"profile": "briter", "bits": 12}, "holding register 0, 32 bits"),
        (
            "modbus",
            {"profile": "witmotion-jy-me02"},
            "holding register 17, 16 bits; turns in holding register 18, 16 bits",
        ),
        (
            "modbus",
            keys(position={"register": 7, "table": "input", "type": "f32", "scale": 0.5}),
            "input register 7, 32 bits, f32, scale: 0.5",
        ),
        (
            "modbus",
            keys(position=POSITION | {"word_order": "little", "byte_order": "little"}),
            "holding register 0, 32 bits, word_order: little, byte_order: little",
        ),
        (
            "modbus",
            keys(position={"register": 0, "word_order": "little"}),
            "holding register 0, 16 bits",
        ),
        ("ssi", {"bits": 12, "layout": "tree"}, "layout: tree"),
        ("ssi", {"bits": 13, "layout": "tree"}, "layout: packed"),
        ("ssi", {"bits": 12, "parity": "even"}, "layout: packed"),
    ],
)
def test_the_stored_text_names_all_that_changes_a_reading(driver, given, stored):
    assert encoder_config(driver, **given).decoding == stored
