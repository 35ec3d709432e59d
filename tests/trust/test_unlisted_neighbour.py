"""Every Blue on a line obeys a zero, so one that the file omits must not be sent one."""

import pytest

from tests.support.plant import encoder_config, simulated, simulated_bus

pytestmark = pytest.mark.usefixtures("clock")

BOOM = encoder_config("blue-modbus", name="boom", address=1, refresh_hz=50)
SLEW = encoder_config("blue-modbus", name="slew", address=2, refresh_hz=50)


@pytest.mark.parametrize(
    ("command", "payload"), [("zero", "{}"), ("preset", "215"), ("direction", "ccw")]
)
async def test_a_command_spares_a_calibrated_encoder_that_has_left_the_file(
    tmp_path, command, payload
):
    both = simulated_bus(BOOM, SLEW)
    async with simulated(tmp_path, both) as run:
        assert (await run.send("preset", "90", "boom")).ok
        await run.reload(simulated_bus(SLEW))
        await run.next(name="slew")
        result = await run.send(command, payload, "slew")
        await run.reload(both)
        record = await run.next(name="boom")
    assert (record.position, record.quality) == (90, "good")
    assert (result.ok, result.applied) == (True, "host")


async def test_an_encoder_that_was_only_renamed_is_still_alone(tmp_path):
    async with simulated(tmp_path, simulated_bus(BOOM)) as run:
        await run.send("zero", name="boom")
        await run.reload(simulated_bus(BOOM.model_copy(update={"name": "jib"})))
        await run.next(name="jib")
        assert (await run.send("zero", name="jib")).applied == "device"
