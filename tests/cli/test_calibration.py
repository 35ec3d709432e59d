import json
import os

import pytest
from click.testing import CliRunner
from msgspec.structs import replace

from encoderd.axis.calibration import Calibration, Checkpoint, Fingerprint, Place, ScaleKeys
from encoderd.cli import main
from encoderd.commission.calibration.export_file import read_export
from encoderd.faults import UserError
from encoderd.gateway.load import load_config
from encoderd.model import Command, Identity, Receipt, Resolution, Result, Sample
from encoderd.pipeline.axes import AxisFactory
from encoderd.storage import calibration_file
from encoderd.storage.calibration import CalibrationStore
from encoderd.storage.calibration_file import Contents
from encoderd.storage.folder import claim_state_dir

ONE_TURN = Resolution(4096, 4096)
# 2026-01-01 00:00:00 UTC. With this offset, 1024 of 4096 counts read 135 degrees.
NEW_YEAR = 1_767_225_600_000.0
BOOM = Calibration(
    Fingerprint("rde-modbus", False, ONE_TURN),
    NEW_YEAR,
    offset=512,
    anchor=0,
    place=Place("/dev/ttyUSB0", 1),
)
GATE = replace(BOOM, ts=NEW_YEAR + 1000, offset=-512, place=Place("/dev/ttyUSB1", 1))
RECEIPT = Receipt(Command("zero", "a7"), Result(NEW_YEAR, "a7", "zero", True, "host"))


class Site:
    """A site is one gateway's configuration and state folder."""

    def __init__(self, folder):
        folder.mkdir()
        self.config = folder / "plant.yaml"
        self.state = folder / "state"
        self.file = self.state / "calibration.sqlite"
        self.configure(boom="USB0", gate="USB1")

    def configure(self, keys=None, **ports):
        encoder = {"driver": "rde-modbus", "bits": 12, "address": 1, **(keys or {})}
        buses = [
            {"name": port, "port": f"/dev/tty{port}", "encoders": [{"name": name, **encoder}]}
            for name, port in ports.items()
        ]
        top = {"name": "line1", "state_dir": str(self.state), "buses": buses}
        self.config.write_text(json.dumps(top))

    def store(self, **calibrations):
        self.file.unlink(missing_ok=True)
        calibration_file.create(self.file, Contents(calibrations))

    def run(self, *words, status=0):
        arguments = ["calibration", *map(str, words), "-c", str(self.config)]
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    def export(self):
        path = self.config.with_name("export.json")
        path.write_text(self.run("export"))
        return path

    def doubts(self, name):
        shown = json.loads(self.run("show", "--json"))["encoders"][name]
        return [doubt["cause"] for doubt in shown["doubts"]]

    def reads(self, name):
        """Returns what a start would publish for 1024 counts."""
        config = load_config(self.config)
        axes = AxisFactory(CalibrationStore(self.state, repair=False), config.buses)
        record = axes.create(config.encoders[name]).record(Sample(1024, ONE_TURN, 0.0), 0.0)
        return record.position, record.quality

    def files(self):
        return {path.name: path.read_bytes() for path in self.state.iterdir()}


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path / "first")
    site.store(boom=BOOM, gate=GATE)
    return site


@pytest.fixture
def spare(tmp_path):
    return Site(tmp_path / "spare")


def test_show_and_export_work_beside_the_daemon_and_change_nothing(site):
    before = site.files()
    with claim_state_dir(site.state):
        assert site.run("show", "boom").splitlines()[2:] == [
            "boom",
            "  calibrated  2026-01-01 00:00:00 UTC",
            "  zero        in the gateway",
            "  direction   cw",
            "  offset      45 deg (512 counts)",
            "  scale       360 deg a turn, from the file",
            "  made with   rde-modbus, 4096 counts a turn",
            "  place       address 1 on /dev/ttyUSB0",
        ]
        assert json.loads(site.run("export"))["calibrations"]["gate"]["offset"] == -512
    assert site.files() == before


def test_show_makes_no_folder(spare):
    assert "does not exist yet" in spare.run("show")
    assert not spare.state.exists()


def test_show_finds_a_changed_resolution_without_a_reading(site):
    site.configure({"bits": 14}, boom="USB0")
    assert site.doubts("boom") == ["other_settings"]
    assert "gate (not in the configuration)" in site.run("show")


def test_an_older_backup_does_not_fit_the_spare_that_was_zeroed_since(site):
    site.store(boom=replace(BOOM, identity=Identity("number 1")))
    backup = site.export()
    site.store(boom=replace(BOOM, ts=NEW_YEAR + 1, offset=7, identity=Identity("number 2")))
    site.run("import", backup, "--yes")
    assert site.doubts("boom") == ["other_device"]
    assert site.reads("boom")[1] == "bad"


@pytest.mark.parametrize("words", ["forget boom", "rename boom arm", "relocate boom", "import"])
def test_a_change_needs_a_stopped_daemon_and_consent(site, words):
    words = ["import", site.export()] if words == "import" else words.split()
    site.configure(boom="USB7")
    before = site.files()
    with claim_state_dir(site.state):
        assert "stop it first" in site.run(*words, "--yes", status=1)
    assert "needs --yes" in site.run(*words, status=2)
    assert site.files() == before


@pytest.mark.parametrize(("answer", "status", "left"), [(b"n\n", 1, 2), (b"y\n", 0, 1)])
def test_at_a_terminal_it_asks(site, monkeypatch, answer, status, left):
    monkeypatch.setattr("click.testing._NamedTextIOWrapper.isatty", lambda _: True)
    arguments = ["calibration", "forget", "boom", "-c", str(site.config)]
    assert CliRunner().invoke(main, arguments, input=answer).exit_code == status
    assert len(CalibrationStore(site.state).names) == left


def test_rename_ends_the_doubt_and_moves_the_command_ids(site):
    calibration_file.update(site.file, "boom", BOOM, RECEIPT, True)
    site.configure(arm="USB0")
    assert "`encoderd calibration rename boom arm`" in site.run("show", "arm")
    site.run("rename", "boom", "arm", "--yes")
    assert site.reads("arm") == (135, "good")
    store = CalibrationStore(site.state)
    assert (store.take_receipts("arm"), store.take_receipts("boom")) == ([RECEIPT], [])


def test_rename_ends_the_doubt_of_a_name_that_came_back(site):
    site.store(boom=BOOM, arm=replace(BOOM, ts=NEW_YEAR + 5, offset=1024))
    assert site.doubts("boom") == ["superseded"]
    assert "overwrites the calibration of 2026-01-01" in site.run("rename", "arm", "boom", "-y")
    assert site.reads("boom") == (180, "good")


def test_relocate_ends_only_the_doubt_of_the_place(site):
    site.store(boom=BOOM, gate=replace(GATE, doubts=("jump",)))
    site.configure(boom="USB1", gate="USB0")
    assert site.doubts("boom") == ["other_place"]
    assert "relocate gate` as well" in site.run("relocate", "boom", "--yes")
    site.run("relocate", "gate", "--yes")
    assert (site.reads("boom"), site.doubts("gate")) == ((135, "good"), ["jump"])


def test_forget_says_that_a_zero_in_the_encoder_stays(site):
    site.store(boom=replace(BOOM, offset=0), gate=GATE)
    assert "stays there" in site.run("forget", "boom", "--yes")
    assert "stays there" not in site.run("forget", "gate", "--yes")
    assert site.reads("gate") == (90, "good")


@pytest.mark.parametrize("words", ["forget arm", "rename old arm", "import"])
def test_dropping_a_later_zero_in_the_encoder_does_not_revive_an_older_one(site, words):
    older = replace(BOOM, ts=NEW_YEAR - 5)
    site.store(arm=older)
    words = ["import", site.export()] if words == "import" else words.split()
    site.store(old=older, boom=BOOM, arm=replace(BOOM, ts=NEW_YEAR + 5, offset=0))
    assert site.reads("boom")[1] == "bad"
    site.run(*words, "--yes")
    assert site.doubts("boom") == ["outdated_by_write"]


@pytest.mark.parametrize(
    "rows",
    [{}, {"arm": BOOM}, {"arm": replace(GATE, ts=NEW_YEAR)}],
    ids=["renamed", "other_place", "superseded"],
)
def test_forget_says_whose_doubt_it_ends(site, rows):
    site.configure(arm="USB1")
    site.store(gate=GATE, **rows)
    assert "This ends the doubt about arm" in site.run("forget", "gate", status=2)


def test_forget_in_a_damaged_file_says_that_the_doubt_follows(site):
    site.file.write_bytes(site.file.read_bytes().replace(b'"offset":-512', b'"offset":-513'))
    assert "until a zero or preset" in site.run("forget", "gate", "--yes")
    assert "until a zero or preset" in site.run("forget", "boom", "--yes")
    assert site.reads("boom") == (90, "bad")


@pytest.mark.parametrize("ports", [("AMA0", "AMA1"), ("USB1", "USB0"), ("USB1", "USB2")])
def test_a_spare_with_other_port_names_reads_the_same(site, spare, ports):
    spare.configure(boom=ports[0], gate=ports[1])
    spare.run("import", site.export(), "--yes")
    assert (spare.reads("boom"), spare.reads("gate")) == ((135, "good"), (45, "good"))


@pytest.mark.parametrize(
    ("names", "cause"), [(("gate", "boom"), "other_place"), (("arm", "gate"), "renamed")]
)
def test_an_import_keeps_a_doubt_about_the_place(site, spare, names, cause):
    site.configure(**dict(zip(names, ("USB0", "USB1"), strict=True)))
    spare.configure(**dict(zip(names, ("AMA0", "AMA1"), strict=True)))
    spare.run("import", site.export(), "--yes")
    assert spare.doubts(names[0]) == [cause]


def test_imported_turns_are_uncertain_even_where_the_shaft_was_left(site, spare):
    site.store(boom=replace(BOOM, checkpoint=Checkpoint(2 * 4096 + 1024)))
    spare.configure({"track_turns": True}, boom="USB0")
    spare.run("import", site.export(), "--yes")
    assert spare.reads("boom") == (855, "uncertain")


def test_a_backup_from_before_turns_were_counted_does_not_drop_them_unnoticed(site):
    site.configure({"track_turns": True}, boom="USB0")
    backup = site.export()
    site.store(boom=replace(BOOM, checkpoint=Checkpoint(2 * 4096 + 1024)))
    assert site.reads("boom") == (855, "good")
    site.run("import", backup, "--yes")
    assert site.reads("boom")[1] == "uncertain"


@pytest.mark.parametrize(
    ("since", "doubts"),
    [
        ({"ts": NEW_YEAR + 9, "offset": 77}, []),
        ({"ts": NEW_YEAR + 9, "offset": 0}, ["outdated_by_write"]),
        ({"ts": NEW_YEAR + 9, "device_direction": "ccw"}, ["outdated_by_write"]),
        ({"doubts": ("position_unconfirmed",)}, ["position_unconfirmed"]),
    ],
)
def test_a_backup_does_not_hide_what_happened_to_the_encoder_since(site, since, doubts):
    backup = site.export()
    site.store(boom=replace(BOOM, **since))
    site.run("import", backup, "--yes")
    assert site.doubts("boom") == doubts


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_a_backup_repairs_a_damaged_file_and_leaves_it_with_the_folders_owner(site):
    backup = site.export()
    site.file.write_bytes(b"garbage" * 1000)
    os.chown(site.state, 1234, 4321)
    site.run("import", backup, "--yes")
    assert site.reads("boom") == (135, "good")
    owners = [(path.stat().st_uid, path.stat().st_gid) for path in site.state.iterdir()]
    assert owners == [(1234, 4321)] * 2


def test_an_export_of_a_damaged_file_takes_the_doubt_along(site, spare):
    site.file.write_bytes(b"")
    arguments = ["calibration", "export", "-c", str(site.config)]
    backup = site.config.with_name("backup.json")
    backup.write_text(CliRunner().invoke(main, arguments).stdout)
    spare.run("import", backup, "--yes")
    assert spare.reads("boom") == (90, "bad")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format": 1', '"format": 2', "from a newer encoderd"),
        ('"format": 1', '"format": true', "`format` must be"),
        ('"kind"', '"sort"', "is not a file from"),
        ('"gateway"', '"colour": 1, "gateway"', "'colour' is no known field"),
        ('"gray"', '"grey": 1, "gray"', "'grey' is no known field"),
        ('"sign": 1', '"sign": 0', "`sign` must be 1 or -1"),
        ('"offset": -512', '"offset": "-512"', "encoder 'gate': Expected `int`"),
        ('"offset": -512', '"offset": -512.5', "Expected `int`"),
        ('"offset": -512', '"offset": 1' + "0" * 30, "`offset` is out of range"),
        ('"offset": -512,', "", "`offset` is missing"),
        ('"offset": -512', '"offset": 1, "offset": 2', "'offset' twice"),
        ("1767225601000.0", "NaN", "`ts` is out of range"),
        ("1767225601000.0", "1e18", "`ts` must be"),
        ("1767225601000.0", "null", "need `ts`"),
        ('"span": 4096', '"span": 0', "must be above 0"),
        ('"cw"', '"left"', "device_direction"),
        ('"doubts": []', '"doubts": ["new"]', "no known doubt"),
        ('"gate"', '"a/b"', "without /"),
        ('"rde-modbus"', '"\\ud800"', "encoder 'boom'"),
        ("}\n}", "}", "is cut short at line"),
        ("}\n}", "}\n}]", "is not JSON"),
        ('"sign": 1,', '"sign": 1', "is not JSON"),
        pytest.param("[]", "[" * 100_000, "nested too deeply", id="deep"),
        pytest.param("[]", "[]" + " " * (16 << 20), "limit of 16 MB", id="large"),
    ],
)
def test_a_bad_file_changes_nothing(site, spare, old, new, message):
    path = site.export()
    path.write_text(path.read_text().replace(old, new))
    assert message in spare.run("import", path, "--yes", status=1)
    assert not spare.state.exists()


def test_a_file_that_is_cut_anywhere_is_called_cut_short(site):
    path = site.export()
    whole = path.read_text().rstrip()
    for length in range(1, len(whole)):
        path.write_text(whole[:length])
        with pytest.raises(UserError, match="is cut short"):
            read_export(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_went_through_windows(site, spare, encoding):
    path = site.export()
    path.write_text(path.read_text(), encoding, newline="\r\n")
    spare.run("import", path, "--yes")
    assert spare.reads("boom") == (135, "good")


def test_a_write_that_fails_half_way_changes_nothing(site, monkeypatch):
    def disk_full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(calibration_file, "_put", disk_full)
    assert "No space left" in site.run("rename", "boom", "arm", "--yes", status=1)
    assert CalibrationStore(site.state).calibrations == {"boom": BOOM, "gate": GATE}


GEARED = {"per_turn": 400, "unit": "%", "gear": "5:2", "range": [0, 100]}
# At this scale one turn of the encoder is 128 %, so 1024 + 512 counts read 48.
SPANNED = replace(
    BOOM,
    set_by="span",
    applied="host",
    mark=0.0,
    span_per_turn="320",
    scale_keys=ScaleKeys(400, "5/2", "%"),
    keyed_window_start=-448,
)


@pytest.fixture
def spanned(site):
    site.configure(GEARED, boom="USB0")
    site.store(boom=SPANNED)
    return site


def test_show_tells_of_a_span_and_a_gear(spanned):
    assert spanned.run("show").splitlines()[3:9] == [
        "  calibrated  2026-01-01 00:00:00 UTC, by span, in the gateway",
        "  zero        in the gateway",
        "  direction   cw",
        "  offset      16 % (512 counts)",
        "  scale       320 % a turn of the load, from a span (the file has 400)",
        "  gear        5:2",
    ]
    shown = json.loads(spanned.run("show", "--json"))["encoders"]["boom"]
    assert (shown["per_turn"], shown["scale_from"], shown["command"]) == (320, "span", "span")


@pytest.mark.parametrize(
    ("keys", "cause"),
    [({"per_turn": 500}, "span_keys_changed"), ({"range": [0, 150]}, "span_range_too_long")],
)
def test_show_tells_of_a_span_that_changed_keys_have_put_out_of_force(spanned, keys, cause):
    spanned.configure(GEARED | keys, boom="USB0")
    assert spanned.doubts("boom") == [cause]
    assert "from the file (the span's 320 is not in force)" in spanned.run("show")


def test_show_tells_of_a_mark_that_changed_keys_have_moved(site):
    site.store(boom=replace(BOOM, anchor=1024, mark=90.0, scale_keys=ScaleKeys(360, "1", "deg")))
    site.configure({"gear": 2}, boom="USB0")
    assert "the preset was made with per_turn: 360 and gear: 1" in site.run("show")


@pytest.mark.parametrize("unit", ["%", "%\xa0open"])
def test_a_span_moves_whole_to_a_spare(spanned, spare, unit):
    calibration = replace(SPANNED, scale_keys=ScaleKeys(400, "5/2", unit))
    spanned.store(boom=calibration)
    spare.configure(GEARED | {"unit": unit}, boom="USB0")
    spare.run("import", spanned.export(), "--yes")
    assert CalibrationStore(spare.state).calibrations == {"boom": calibration}
    assert spare.reads("boom") == (48, "good")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        *(
            ('"320"', f'"{bad}"', "`span_per_turn` must be")
            for bad in ("0", "", "1/0", "-320", "320,5", "1e999999999", "9" * 400)
        ),
        ('"5/2"', '"0/2"', "`gear` must be above 0"),
        ('"5/2"', '"5:2"', "`gear` must be a whole number or a fraction"),
        ('"per_turn": 400.0', '"per_turn": 0', "`per_turn` must be above 0"),
        ('"span_per_turn": "320",', "", "`span_per_turn` is missing"),
        ('"mark": 0.0', '"mark": NaN', "`mark` is out of range"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_scale_changes_nothing(spanned, spare, old, new, message):
    path = spanned.export()
    path.write_text(path.read_text().replace(old, new))
    assert f"encoder 'boom': {message}" in spare.run("import", path, "--yes", status=1)
    assert not spare.state.exists()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_an_export_of_the_most_encoders_can_be_read_again(site, encoding):
    site.store(**{f"{number:064}": BOOM for number in range(2048)})
    path = site.export()
    path.write_text(path.read_text(), encoding=encoding)
    assert path.stat().st_size > 1 << 20
    assert len(read_export(path).calibrations) == 2048


def test_an_export_without_a_calibration_is_not_taken_for_a_restored_one(site, spare):
    empty = spare.config.with_name("empty.json")
    exported = CliRunner().invoke(main, ["calibration", "export", "-c", str(spare.config)])
    empty.write_text(exported.stdout)
    assert "holds no calibration" in site.run("import", empty, "--yes", status=1)


@pytest.mark.parametrize(
    ("changes", "keys", "to_repeat"),
    [
        ({}, {}, []),
        ({"sign": -1}, {}, ["direction"]),
        ({"sign": -1}, {"direction": "ccw"}, []),
        ({"span_per_turn": "400"}, {}, ["span"]),
    ],
)
def test_forget_says_which_commands_to_repeat(site, changes, keys, to_repeat):
    site.configure(keys, boom="USB0")
    site.store(boom=replace(BOOM, **changes))
    said = site.run("forget", "boom", "--yes")
    assert [name for name in ("direction", "span") if f"send `{name}` again" in said] == to_repeat
