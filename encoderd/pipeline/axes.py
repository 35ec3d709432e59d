"""This module gives each configured encoder its axis, with the calibration that belongs to it."""

from collections.abc import Sequence

from encoderd.axis.axis import Axis
from encoderd.axis.calibration import Place
from encoderd.axis.ownership import PlaceCheck, other_name, with_machine_of
from encoderd.config.buses import BusConfig
from encoderd.config.encoder import EncoderConfig
from encoderd.storage.calibration import CalibrationStore


def places_of(buses: Sequence[BusConfig]) -> dict[str, Place]:
    return {
        encoder.name: Place(bus.place, encoder.bus_address)
        for bus in buses
        for encoder in bus.encoders
    }


class AxisFactory:
    """A factory knows every encoder's place, so that it can tell when names were changed."""

    def __init__(self, store: CalibrationStore, buses: Sequence[BusConfig]) -> None:
        self._store = store
        self._places = places_of(buses)
        self._check = PlaceCheck(store.calibrations, self._places)

    def has_unlisted_encoder(self, bus: BusConfig) -> bool:
        return self._check.has_unlisted_encoder(bus.place)

    def create(self, config: EncoderConfig, earlier: Axis | None = None) -> Axis:
        """`earlier` is the axis of the same name that a reload replaces."""
        name = config.name
        stored = self._store.calibration(name)
        # A command that the reload cut off may have reached the disk and not the earlier axis.
        if earlier and (earlier.trust.mismatched or earlier.stored.ts != stored.ts):
            earlier = None
        if earlier:
            # Its readings may have gone on since it was saved.
            stored = earlier.trust.marked(earlier.to_keep())
        differences = self._check.differences(name)
        if rival := other_name(differences):
            stored = with_machine_of(self._store.calibration(rival), stored)
        axis = Axis(config, stored, self._places[name], differences)
        if earlier:
            axis.continue_from(earlier)
        return axis
