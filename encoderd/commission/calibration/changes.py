"""This module works out what an import, rename, relocate or forget would write, and says so.

None of them ends a doubt that an event has raised, such as a lost battery: the encoder is still
the same. Only `forget` drops those, together with the zero that they were about.
"""

import shlex
from collections.abc import Sequence, Set

from msgspec.structs import replace

from encoderd.axis.calibration import Calibration, Place
from encoderd.axis.doubts import Cause, stored_causes
from encoderd.axis.ownership import PlaceCheck
from encoderd.axis.trust import Trust
from encoderd.commission.calibration.export_file import Export
from encoderd.commission.calibration.report import applied, summary
from encoderd.commission.calibration.stored import Change, Stored
from encoderd.commission.lookup import ArgumentError, find_encoder
from encoderd.config.base import check_name
from encoderd.config.problems import quoted, suggest

_ABOUT_THE_ENTRY = frozenset({Cause.FILE_DAMAGED, Cause.DIRECTION_LOST, Cause.PARTLY_SET})
"""These doubts go with the entry that is replaced. The others are about the encoder."""


def rename(stored: Stored, old: str, new: str) -> Change:
    calibration = _entry_of(stored, old)
    try:
        check_name(new)
    except ValueError as error:
        raise ArgumentError(f"the new name {error}") from None
    if new == old:
        raise ArgumentError("the old name and the new name are the same")
    change = Change({old: None}, {old: new})
    change.lines.append(f"This moves {summary(calibration)} from {old} to {new}.")
    _put(change, stored, new, calibration)
    if new not in stored.config.encoders:
        change.lines.append(f"The configuration has no encoder {new} yet.")
    if old in stored.config.encoders:
        change.lines.append(f"{old} is still in the configuration, and will have no calibration.")
    return _with_effects_on_others(change, stored)


def relocate(stored: Stored, names: Sequence[str]) -> Change:
    change = Change()
    for name in dict.fromkeys(names):
        find_encoder(stored.config, name)
        calibration = _entry_of(stored, name)
        place = stored.places[name]
        if calibration.place == place:
            change.lines.append(f"{name} is stored with {place} already.")
            continue
        change.rows[name] = replace(calibration, place=place)
        change.lines.append(
            f"{name}: this takes the encoder at {place} for the one that was calibrated at "
            f"{calibration.place or 'an unknown place'}. Another one would read wrongly."
        )
        change.lines += [
            f"{other} was calibrated at {place}. If it has moved too, run "
            f"`encoderd calibration relocate {shlex.quote(other)}` as well."
            for other, theirs in stored.calibrations.items()
            if theirs.place == place and other in stored.places and other not in names
        ]
    return change


def forget(stored: Stored, name: str) -> Change:
    lost = (
        f"The calibration file was damaged, so {name} has calibration_uncertain without an entry, "
        "until a zero or preset."
    )
    if name in stored.config.encoders and name not in stored.calibrations:
        lines = [f"Nothing is stored for {name}."]
        return Change(lines=[*lines, lost] if stored.contents.incomplete else lines)
    calibration = _entry_of(stored, name)
    lines = [f"This deletes {summary(calibration)} of {name}, with any doubt about it."]
    if applied(calibration) == "device":
        lines.append(
            "Its zero is in the encoder, and stays there. A position below that zero may then "
            "read as the top of the encoder's range."
        )
    if calibration.device_direction == "ccw":
        lines.append("The encoder itself counts ccw, and goes on doing so: send `direction` again.")
    elif calibration.sign < 0 and not _has_direction_key(stored, name):
        lines.append("Its direction is deleted too: send `direction` again, before the zero.")
    if calibration.span_per_turn:
        lines.append("Its span is deleted too: send `span` again, after the zero.")
    if name in stored.config.encoders:
        own_count = (
            f"{name} will then publish the encoder's own count, which is no machine position."
        )
        lines.append(lost if stored.contents.incomplete else own_count)
    return _with_effects_on_others(Change({name: None}, lines=lines), stored)


def _has_direction_key(stored: Stored, name: str) -> bool:
    encoder = stored.config.encoders.get(name)
    return bool(encoder and encoder.direction)


def import_all(stored: Stored, export: Export) -> Change:
    """Entries that the export lacks stay as they are."""
    change = Change()
    for name, place in _places_here(stored, export).items():
        exported = export.calibrations[name]
        calibration = replace(exported, place=place)
        if stored.calibrations.get(name) == calibration:
            change.lines.append(f"{name}: the same is stored already.")
            continue
        change.lines.append(
            f"{name}: this imports {summary(calibration)}, from the gateway {export.gateway}."
        )
        if name not in stored.config.encoders:
            change.lines.append(f"The configuration has no encoder {name}.")
        elif place != exported.place:
            change.lines.append(f"The encoder from {exported.place} must now be at {place}.")
        if calibration.checkpoint or stored.calibration(name).checkpoint:
            # The shaft may have turned since the export, and the turns counted here are dropped.
            calibration = _doubted(calibration, {Cause.IMPORTED_TURNS})
            change.lines.append("Its counted turns may be out of date: preset them afterwards.")
        _put(change, stored, name, calibration)
    return _with_effects_on_others(change, stored)


def _places_here(stored: Stored, export: Export) -> dict[str, Place | None]:
    """Returns each exported place with this gateway's name for its port.

    An address is kept, and so is a doubt about the place that the exporting gateway had.
    """
    check = PlaceCheck(export.calibrations, export.places)
    shared = [name for name in export.places if name in stored.places]
    ports = {export.places[name].port: stored.places[name].port for name in shared}
    places = {}
    for name, calibration in export.calibrations.items():
        place = calibration.place
        if place and name in shared and Cause.OTHER_PLACE not in check.differences(name):
            place = replace(place, port=stored.places[name].port)
        elif place:
            place = replace(place, port=ports.get(place.port, place.port))
        places[name] = place
    return places


def _entry_of(stored: Stored, name: str) -> Calibration:
    if name in stored.calibrations:
        return stored.calibrations[name]
    hint = suggest(name, sorted(stored.calibrations)) if stored.calibrations else "it is empty"
    raise ArgumentError(f"{stored.path} has nothing for {quoted(name)}: {hint}")


def _with_effects_on_others(change: Change, stored: Stored) -> Change:
    """A row that is deleted or overwritten may be the only evidence against another name's row."""
    before = PlaceCheck(stored.calibrations, stored.places)
    after = PlaceCheck(change.applied_to(stored.contents).calibrations, stored.places)
    for name in stored.places:
        found = before.differences(name)
        if not found or name in change.rows or after.differences(name):
            continue
        own = stored.calibration(name)
        used = summary(own) if own.matters else "the encoder's own count"
        change.lines.append(
            f"This ends the doubt about {name} that came from another name's calibration at its "
            f"place. {name} will then use {used}."
        )
        if later := found.get(Cause.SUPERSEDED):
            change.lines.append(f"It replaces {summary(stored.calibrations[later])} of {later}.")
            _put_in_place_of(change, name, own, stored.calibrations[later])
    return change


def _put(change: Change, stored: Stored, name: str, calibration: Calibration) -> None:
    replaced = stored.calibrations.get(name, Calibration())
    if replaced.matters:
        change.lines.append(f"It overwrites {summary(replaced)} of {name}.")
    _put_in_place_of(change, name, calibration, replaced)


def _put_in_place_of(
    change: Change, name: str, calibration: Calibration, replaced: Calibration
) -> None:
    """Adds the row to `change`, with the doubts that follow from the row that it replaces."""
    causes = set()
    if replaced.ts is None or replaced.ts >= (calibration.ts or 0.0):
        causes = stored_causes(replaced) - _ABOUT_THE_ENTRY
        calibration = calibration.having_seen(replaced.spare_serial or replaced.identity.serial)
    if replaced.ts is not None and replaced.ts > (calibration.ts or 0.0):
        turned_round = replaced.device_direction != calibration.device_direction
        # A zero in the gateway that needed no offset has most likely followed one in the encoder.
        no_offset = replaced.was_set and not replaced.offset
        if turned_round or no_offset or applied(replaced) == "device":
            causes.add(Cause.OUTDATED_BY_WRITE)
            change.lines.append("That later one is in the encoder itself, and cannot be undone.")
        else:
            change.lines.append(
                "That one is later, so the position may change. Go on only if the later one was "
                "a mistake, and then check the position on the machine."
            )
    change.rows[name] = _doubted(calibration, causes)


def _doubted(calibration: Calibration, causes: Set[Cause]) -> Calibration:
    return Trust(calibration).marked(calibration, also=causes)
