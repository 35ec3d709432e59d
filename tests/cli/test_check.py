import sys

import pytest
from click.testing import CliRunner

from encoderd.cli import main, options
from encoderd.storage import mounts
from tests.config.files import BOOM, plant


@pytest.fixture
def check(tmp_path, monkeypatch):
    monkeypatch.setattr(mounts, "MOUNTS", tmp_path / "mounts")
    mounts.MOUNTS.write_text("/dev/sda1 / ext4 rw 0 0\ntmpfs /ram tmpfs rw 0 0\n")

    def run(text):
        monkeypatch.chdir(tmp_path)
        (tmp_path / "plant.yaml").write_text(text)
        return CliRunner().invoke(main, ["check", "-c", "plant.yaml"], catch_exceptions=False)

    return run


def test_it_shows_the_load_and_no_secret(check, tmp_path):
    top = "name: line1\nstate_dir: state\nmqtt: {username: u, password: hunter2}"
    result = check(plant(f"{BOOM}, refresh_hz: 100", top=top))
    assert result.exit_code == 0
    # 17 bytes of 10 bits at 115200 baud and a silence of 1.75 ms are 3.226 ms.
    assert result.stdout.splitlines() == [
        "gateway line1: publishes under encoderd/line1/ on localhost port 1883",
        "",
        "bus rs485: /dev/ttyUSB0, 115200 baud 8N1, load 32.3%",
        "  boom: blue-modbus, 16384 counts x 4096 turns, polled at 100 Hz",
        "    one count is 0.02197 deg; it can tell apart 1474560 deg of travel",
        "",
        "plant.yaml is valid: 1 bus, 1 encoder",
    ]
    assert not (tmp_path / "state").exists()


def test_it_says_how_fast_turns_can_be_tracked(check):
    result = check(plant(f"{BOOM}, turn_bits: 0, track_turns: true, refresh_hz: 50"))
    assert "track_turns holds up to 1000 rpm" in result.stdout


def test_an_overloaded_wire_warns_and_tracks_only_what_it_can_read(check):
    result = check(plant(f"{BOOM}, turn_bits: 0, track_turns: true, refresh_hz: 1000"))
    assert result.exit_code == 0
    assert "warning: bus rs485 needs 305.2% of its wire" in result.stdout
    assert "up to 6553 rpm" in result.stdout


def test_a_silence_shorter_than_the_period_warns(check):
    result = check(plant(f"{BOOM}, refresh_hz: 0.1, silence_s: 5"))
    assert "warning: boom would go offline between readings" in result.stdout


def test_a_bad_file_is_status_78(check):
    result = check(plant(f"{BOOM}, address: 0"))
    assert (result.exit_code, result.stdout) == (78, "")
    assert result.stderr == "plant.yaml:4: address: must be 1 to 254 on a serial line, not 0\n"


def test_a_missing_extra_is_named(check, monkeypatch):
    for name in [name for name in sys.modules if name.startswith("encoderd.outputs.http.")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "aiohttp", None)
    result = check(plant(top="http: true"))
    assert result.exit_code == 1
    assert "install encoderd[http]" in result.stderr


def test_a_state_folder_in_ram_warns_unless_a_calibration_is_required(check):
    top = "state_dir: /ram/encoderd"
    result = check(plant(BOOM, top=top))
    assert result.exit_code == 0
    assert "warning: the state folder /ram/encoderd is in RAM" in result.stdout
    assert "set require_calibration for boom" in result.stdout
    assert "warning" not in check(plant(f"{BOOM}, require_calibration: true", top=top)).stdout


@pytest.mark.parametrize(
    ("keys", "text"),
    [
        ("per_turn: 200, unit: mm", "one count is 0.01221 mm; it can tell apart 819200 mm"),
        (
            "gear: 5, range: [-5, 85]",
            "gear 5 turns of the encoder to 1 of the load, range -5 to 85",
        ),
        ("per_turn: 200, unit: mm, direction: ccw", "per_turn 200 mm, direction ccw"),
        ("per_turn: 400, unit: l, linearize: [[0, 0], [9, 5]]", "per_turn 400 before the table"),
        ("gear: 5", "one count is 0.004395 deg; it can tell apart 294912 deg"),
        (
            "turn_bits: 0, per_turn: 200, unit: l, linearize: [[0, 0], [100, 50], [200, 450]]",
            "0.006104 l where the table is finest; it can tell apart 450 l",
        ),
        # A quarter of 4096 turns, ten times a second, is 614400 rpm.
        ("track_turns: true", "track_turns holds up to 614400 rpm,"),
        ('gear: "143:17", modulo: 360', "modulo turns on, holds up to 73040 rpm of the load"),
        ("turn_bits: 0, gear: 5, track_turns: true", "holds up to 40 rpm of the load"),
    ],
)
def test_it_describes_the_axis(check, keys, text):
    assert text in check(plant(f"{BOOM}, refresh_hz: 10, {keys}")).stdout


def test_a_modulo_that_divides_the_range_needs_no_tracking(check):
    assert "track_turns" not in check(plant(f"{BOOM}, modulo: 360")).stdout


def test_a_geared_single_turn_warns_unless_its_wrap_is_dealt_with(check):
    geared = f"{BOOM}, turn_bits: 0, gear: 5"
    assert "behind a gear, so its position wraps at 72 deg" in check(plant(geared)).stdout
    for keys in ("range: [0, 60]", "track_turns: true", "modulo: 360", "modulo: 36"):
        assert "wraps" not in check(plant(f"{geared}, {keys}")).stdout


def test_a_unit_without_a_scale_warns(check):
    assert "one turn reads as 360 mm" in check(plant(f"{BOOM}, unit: mm")).stdout
    for keys in ("unit: deg", "unit: mm, per_turn: 360", "unit: l, linearize: [[0, 0], [9, 5]]"):
        assert "no per_turn" not in check(plant(f"{BOOM}, {keys}")).stdout


def test_the_file_is_the_options_then_the_variables_then_the_systems(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(options, "SYSTEM_CONFIG", tmp_path / "system.yaml")

    def run(variable, *words):
        return CliRunner().invoke(main, ["check", *words], env={"ENCODERD_CONFIG": variable})

    assert (run(None).exit_code, "$ENCODERD_CONFIG" in run(None).stderr) == (2, True)
    for name in ("system", "variable", "option"):
        (tmp_path / f"{name}.yaml").write_text(plant())
    assert "system.yaml is valid" in run("").stdout
    assert "variable.yaml is valid" in run("variable.yaml").stdout
    assert "option.yaml is valid" in run("variable.yaml", "-c", "option.yaml").stdout
    assert run("absent.yaml").exit_code == 78
