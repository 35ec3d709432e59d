"""This module lists each reason to doubt a position, with its alarm and what ends it.

`trust.py` decides when one applies. The names of the causes are stored in the calibration file.
"""

import shlex
from enum import Flag, StrEnum, auto
from typing import NamedTuple

from encoderd.axis.calibration import Calibration
from encoderd.model import Alarm


class Remedy(Flag):
    """This is what a successful command has put right."""

    NONE = 0
    POSITION = auto()
    """The whole position was set."""
    TURNS = auto()
    DIRECTION_CHOSEN = auto()
    """A `direction` command succeeded, in the encoder or in the gateway."""
    DIRECTION_WRITTEN = auto()
    """The encoder itself has confirmed a direction."""
    ACKNOWLEDGED = auto()
    """A person has looked at the axis, and sent `clear_alarms`, a zero or a preset."""


class Cause(StrEnum):
    """Each member is one reason to doubt a position. `RULES` explains them."""

    OTHER_SETTINGS = auto()
    OTHER_DEVICE = auto()
    OTHER_DIRECTION = auto()
    OTHER_PLACE = auto()
    RENAMED = auto()
    SUPERSEDED = auto()
    REVERSED = auto()
    MARK_MOVED = auto()
    SPAN_KEYS_CHANGED = auto()
    SPAN_RANGE_TOO_LONG = auto()
    AXIS_REVERSED = auto()
    NEVER_SET = auto()
    PARTLY_SET = auto()
    FILE_DAMAGED = auto()
    DIRECTION_LOST = auto()
    POSITION_UNCONFIRMED = auto()
    DIRECTION_UNCONFIRMED = auto()
    DIRECTION_MOVED_COUNT = auto()
    LATE_WRITE = auto()
    FACTORY_RESET = auto()
    ADDRESS_GIVEN = auto()
    OUTDATED_BY_WRITE = auto()
    STORED_CALIBRATION_DOUBT = auto()
    LARGE_STEP = auto()
    MOVED_UNSEEN = auto()
    ANGLE_FAILED = auto()
    STOPPED_WHILE_MOVING = auto()
    OTHER_ENCODER_BETWEEN = auto()
    TURN_COUNTER_FAILED = auto()
    TURNS_LOST_WITH_POWER = auto()
    IMPORTED_TURNS = auto()
    STORED_TURNS_DOUBT = auto()
    OTHER_WINDOW = auto()
    JUMP = auto()
    DISAGREEMENT = auto()


class Rule(NamedTuple):
    """A rule gives one cause's alarm, the remedies of which any one ends it, and its wording."""

    alarm: Alarm
    ended_by: Remedy
    what_happened: str
    cure: str


_SET_POSITION = "bring the axis to a known position and send `zero`, or `preset` with that position"
_SET_TURNS = "send `preset` with the true {turns_or}position, or `zero` at the zero mark"
_PUT_BACK = f"undo that change, or {_SET_POSITION}"


def _calibration(what_happened: str, cure: str = _SET_POSITION) -> Rule:
    return Rule(Alarm.CALIBRATION_UNCERTAIN, Remedy.POSITION, what_happened, cure)


def _turns(what_happened: str, cure: str = _SET_TURNS) -> Rule:
    return Rule(Alarm.TURNS_UNCERTAIN, Remedy.TURNS, what_happened, cure)


RULES = {
    Cause.OTHER_SETTINGS: _calibration(
        "the stored calibration was made for another driver, data format or resolution ({detail})",
        _PUT_BACK,
    ),
    Cause.OTHER_DEVICE: _calibration("this is not the encoder that was calibrated ({detail})"),
    Cause.OTHER_DIRECTION: _calibration(
        "the encoder itself now counts {detail}, and was calibrated counting the other way"
    ),
    Cause.OTHER_PLACE: _calibration(
        "the calibration was made at {detail}, so this may be another encoder",
        "if it is the same one, stop the gateway and run `encoderd calibration relocate {name}`; "
        f"otherwise {_SET_POSITION}",
    ),
    Cause.RENAMED: _calibration(
        "the encoder at this port and address was calibrated under the name {detail}",
        "stop the gateway and run `encoderd calibration rename {quoted_detail} {name}`, "
        f"or {_SET_POSITION}",
    ),
    Cause.SUPERSEDED: _calibration(
        "the encoder at this port and address was calibrated later, under the name {detail}",
        "stop the gateway and run `encoderd calibration rename {quoted_detail} {name}`, "
        f"or {_SET_POSITION}",
    ),
    Cause.REVERSED: _calibration(
        "the key `direction` reverses the calibration, which was made counting {detail}", _PUT_BACK
    ),
    Cause.MARK_MOVED: _calibration(
        "the preset was made with {detail}, and its mark would now read another value", _PUT_BACK
    ),
    Cause.SPAN_KEYS_CHANGED: _calibration(
        "the `span` was made with {detail}", f"{_PUT_BACK}, which drops the span"
    ),
    Cause.SPAN_RANGE_TOO_LONG: _calibration(
        "at the scale from `span`, the key `range` is longer than the encoder can tell apart",
        f"shorten `range`, or {_SET_POSITION}, which drops the span",
    ),
    Cause.AXIS_REVERSED: _calibration(
        "`direction` has reversed an axis whose `range`, `linearize` or `span` is for the other way"
    ),
    Cause.NEVER_SET: _calibration(
        "`require_calibration` is set, and there has been no zero or full preset yet"
    ),
    Cause.PARTLY_SET: _calibration(
        "the calibration did not fit this encoder, and only a part of it has been set since"
    ),
    Cause.FILE_DAMAGED: _calibration(
        "the calibration file was damaged or unreadable, so a calibration may have been lost"
    ),
    Cause.DIRECTION_LOST: Rule(
        Alarm.CALIBRATION_UNCERTAIN,
        Remedy.POSITION | Remedy.DIRECTION_CHOSEN,
        "the counting direction may have been lost with the calibration",
        "send `direction`, or set the key `direction`, before the zero or preset",
    ),
    Cause.POSITION_UNCONFIRMED: _calibration(
        "a command was written to the encoder and not confirmed, so its count may have changed"
    ),
    Cause.DIRECTION_UNCONFIRMED: Rule(
        Alarm.CALIBRATION_UNCERTAIN,
        Remedy.POSITION | Remedy.DIRECTION_WRITTEN,
        "a change of direction was not confirmed, so the encoder may count either way",
        "send `direction` again",
    ),
    Cause.DIRECTION_MOVED_COUNT: _calibration(
        "the encoder's count changed when its direction was set, so the zero has moved"
    ),
    Cause.LATE_WRITE: _calibration(
        "the encoder seems to have carried out an earlier, unconfirmed zero or preset"
    ),
    Cause.OUTDATED_BY_WRITE: _calibration(
        "an older calibration was put back after a command had changed the encoder's own count"
    ),
    Cause.FACTORY_RESET: _calibration("`encoderd setup` sent the encoder a factory reset"),
    Cause.ADDRESS_GIVEN: _calibration(
        "`encoderd setup` gave this address to an encoder, which may be a spare"
    ),
    Cause.STORED_CALIBRATION_DOUBT: _calibration(
        "another version of encoderd stored a doubt about this calibration"
    ),
    Cause.LARGE_STEP: _turns(
        "the shaft moved so far between two readings that it may have gone the other way round",
        f"{_SET_TURNS}; if this recurs, raise `refresh_hz`",
    ),
    Cause.MOVED_UNSEEN: _turns("the shaft moved while there were no readings"),
    Cause.ANGLE_FAILED: _turns(
        "the encoder reported counting_error, so its turns could not be counted",
        f"remove the fault; then {_SET_TURNS}",
    ),
    Cause.STOPPED_WHILE_MOVING: _turns(
        "the gateway ended without saving the turns, after the shaft had moved"
    ),
    Cause.OTHER_ENCODER_BETWEEN: _turns("the turns were counted with another encoder or setting"),
    Cause.TURN_COUNTER_FAILED: _turns(
        "the encoder reported battery_error or multiturn_error, so it may have lost turns",
        f"remove the fault and send `clear_alarms`; then {_SET_TURNS}",
    ),
    Cause.TURNS_LOST_WITH_POWER: _turns(
        "the encoder forgets its turns without power, and was not found where it was left"
    ),
    Cause.IMPORTED_TURNS: _turns(
        "the counted turns were imported, and the shaft may have turned since the export"
    ),
    Cause.STORED_TURNS_DOUBT: _turns("another version of encoderd stored a doubt about the turns"),
    Cause.OTHER_WINDOW: _turns(
        "a change of `range`, `track_turns` or `modulo` has moved the reading by a whole range "
        "of the encoder"
    ),
    Cause.DISAGREEMENT: Rule(
        Alarm.DISAGREEMENT,
        Remedy.NONE,
        "this encoder and {detail} differed by more than `compare` allows",
        "check both couplings, and send `zero` or `preset` to the encoder that is wrong; "
        "the alarm ends when the two are seen to agree",
    ),
    Cause.JUMP: Rule(
        Alarm.POSITION_JUMP,
        Remedy.ACKNOWLEDGED,
        "the position jumped further than `max_rpm` allows, and did not come back",
        "check the position on the machine; send `clear_alarms` if it is right, "
        "or `zero` or `preset` if it is not",
    ),
}

LOST_CALIBRATION = Calibration(uncertain=True, doubts=(Cause.DIRECTION_LOST, Cause.FILE_DAMAGED))
"""This stands in for a calibration that a damaged file may have held."""


def explain(cause: Cause, name: str, detail: str = "", geared: bool = False) -> str:
    """Returns the alarm, what happened and the cure, as one text for the encoder `name`."""
    rule = RULES[cause]
    text = f"{rule.alarm}: {rule.what_happened}. To end this, {rule.cure}"
    if cause is Cause.DISAGREEMENT:
        detail = detail or "another"
    return text.format(
        name=shlex.quote(name),
        detail=detail,
        quoted_detail=shlex.quote(detail),
        turns_or="" if geared else "turns or ",
    )


def stored_causes(calibration: Calibration) -> set[Cause]:
    """Returns the doubts in a stored calibration, whichever version of encoderd wrote it."""
    if calibration.doubts:
        known = {cause.value: cause for cause in Cause}
        return {known.get(name, Cause.STORED_CALIBRATION_DOUBT) for name in calibration.doubts}
    causes = set()
    if calibration.uncertain:
        causes.add(Cause.STORED_CALIBRATION_DOUBT)
    if calibration.direction_in_doubt:
        causes.add(Cause.DIRECTION_UNCONFIRMED)
    if calibration.checkpoint and calibration.checkpoint.uncertain:
        causes.add(Cause.STORED_TURNS_DOUBT)
    return causes
