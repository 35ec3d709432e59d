"""This module checks that a stored calibration belongs to the encoder that is being read.

A calibration belongs to one device, at one place, counting one way. Each function returns the
differences that it finds, as causes with a detail for the message. `Trust` keeps them for as long
as they last. The stored calibration stays whole meanwhile, in case the change is put back.
"""

from collections.abc import Mapping

from msgspec.structs import replace

from encoderd.axis.calibration import Calibration, Fingerprint, Place
from encoderd.axis.doubts import Cause, stored_causes
from encoderd.model import Direction, Identity

Differences = dict[Cause, str]


class PlaceCheck:
    """This class compares the configured places with those in all the stored calibrations.

    A new port alone is no difference, because adapters are replaced and renumbered. It becomes one
    if another encoder has the old place, or another calibration was made at the new one.
    """

    def __init__(self, stored: Mapping[str, Calibration], configured: Mapping[str, Place]) -> None:
        self._stored = stored
        self._configured = configured
        self._occupied = set(configured.values())
        self._made_at: dict[Place, dict[str, float]] = {}
        for name, calibration in stored.items():
            if calibration.place and calibration.matters:
                self._made_at.setdefault(calibration.place, {})[name] = calibration.ts or 0.0

    def differences(self, name: str) -> Differences:
        place = self._configured[name]
        own = self._stored.get(name, Calibration())
        rivals = {other: ts for other, ts in self._made_at.get(place, {}).items() if other != name}
        latest_first = sorted(rivals, key=rivals.__getitem__, reverse=True)
        if not own.matters:
            unclaimed = [other for other in latest_first if other not in self._configured]
            return {Cause.RENAMED: unclaimed[0]} if unclaimed else {}
        if own.place is None:
            return {}
        if own.place == place:
            superseded = rivals and rivals[latest_first[0]] > (own.ts or 0.0)
            return {Cause.SUPERSEDED: latest_first[0]} if superseded else {}
        if rivals or own.place.address != place.address or own.place in self._occupied:
            return {Cause.OTHER_PLACE: str(own.place)}
        return {}

    def has_unlisted_encoder(self, port: str) -> bool:
        """Says whether an encoder was calibrated on `port`, at an address that the file omits."""
        return any(
            place.port == port
            and place not in self._occupied
            and not names.keys() <= self._configured.keys()
            for place, names in self._made_at.items()
        )


def other_name(found: Differences) -> str | None:
    """Returns the name under which this encoder's latest calibration is stored, if not its own."""
    return found.get(Cause.RENAMED) or found.get(Cause.SUPERSEDED)


def with_machine_of(rival: Calibration, own: Calibration) -> Calibration:
    """Returns `own` with the direction and span of `rival`, the same encoder under another name.

    Otherwise a zero after a rename would reverse or rescale the axis without a word.
    """
    about_direction = {Cause.DIRECTION_UNCONFIRMED, Cause.DIRECTION_LOST} & stored_causes(rival)
    return replace(
        own,
        sign=rival.sign,
        device_direction=rival.device_direction,
        direction_written=rival.direction_written,
        span_per_turn=rival.span_per_turn,
        scale_keys=rival.scale_keys,
        identity=replace(own.identity, direction=rival.identity.direction),
        doubts=tuple(sorted(stored_causes(own) | about_direction)),
    )


def differences(
    stored: Calibration,
    fingerprint: Fingerprint | None,
    decoding: str | None,
    identity: Identity,
    of_place: Differences,
) -> Differences:
    """`fingerprint` is None until the first reading. What was never stored is no difference."""
    found = dict(of_place)
    known = stored.identity
    # A serial number says more than a place does.
    if known.serial and (fingerprint is None or identity.serial == known.serial):
        found.pop(Cause.OTHER_PLACE, None)
    made_for = stored.made_for
    if fingerprint and made_for and made_for != fingerprint:
        code = "gray" if made_for.gray else "binary"
        counts = made_for.resolution.counts_per_turn
        turns = made_for.resolution.span / counts
        found[Cause.OTHER_SETTINGS] = (
            f"{made_for.driver}, {code}, {counts} counts a turn, turns: {turns:.10g}"
        )
    elif fingerprint and stored.decoding and stored.decoding != decoding:
        found[Cause.OTHER_SETTINGS] = stored.decoding
    serial = _serial_seen(stored, identity) if fingerprint else None
    if None not in (known.serial, serial) and known.serial != serial:
        found[Cause.OTHER_DEVICE] = (
            f"it was {known.serial or 'without identity'}; this is {serial or 'without identity'}"
        )
    if known.direction and identity.direction and known.direction != identity.direction:
        found[Cause.OTHER_DIRECTION] = identity.direction
    return found


def _serial_seen(stored: Calibration, identity: Identity) -> str | None:
    """Returns the serial number that the encoder tells, or else the last one that was seen here."""
    serials = (identity.serial, stored.spare_serial, stored.identity.serial)
    return next((serial for serial in serials if serial is not None), None)


def applied_to(
    stored: Calibration,
    fingerprint: Fingerprint | None,
    decoding: str | None,
    identity: Identity,
    place: Place | None,
) -> Calibration:
    """Returns `stored` with the marks of the encoder that is being read."""
    direction = identity.direction or stored.identity.direction
    return replace(
        stored,
        made_for=fingerprint or stored.made_for,
        decoding=decoding if fingerprint else stored.decoding,
        identity=Identity(_serial_seen(stored, identity), direction),
        spare_serial=None,
        device_direction=identity.direction or stored.device_direction,
        place=place or stored.place,
    )


def in_force(
    stored: Calibration, applied: Calibration, found: Differences, key: Direction | None
) -> tuple[Calibration, Differences]:
    """Returns what holds of `applied`, and the differences with that of the key `direction`."""
    has_direction = stored.ts is not None or other_name(found)
    if not has_direction:
        applied = replace(applied, sign=1)
    direction = stored.direction if found and has_direction else applied.direction
    if key and stored.ts is not None and key != direction:
        found = {**found, Cause.REVERSED: direction}
    if found:
        applied = _without_zero(applied, found)
    return applied.counting(key or direction), found


def _without_zero(calibration: Calibration, found: Differences) -> Calibration:
    """Returns what is left for another encoder: the direction and span, which are the machine's."""
    bare = replace(calibration, offset=0, anchor=None, checkpoint=None, mark=None)
    if Cause.OTHER_SETTINGS in found:
        # The span may have been measured with a wrong resolution.
        bare = replace(bare, span_per_turn=None)
    return bare
