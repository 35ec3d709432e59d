"""This module warns in the log of a good position that lies far outside its axis's `range`."""

from collections.abc import Mapping

from encoderd.model import Quality
from encoderd.runtime.fault_log import FaultLog
from encoderd.runtime.logs import get_logger
from encoderd.status import EncoderStatus

_OVERTRAVEL = 0.1
"""An axis may pass each end by this share of its range without a warning."""
_CALM_S = 60.0


class RangeWatch:
    """The daemon calls `check` once a second, so a reading costs nothing more."""

    def __init__(self) -> None:
        self._logs: dict[str, FaultLog] = {}

    def check(self, encoders: Mapping[str, EncoderStatus]) -> None:
        self._logs = {
            name: log
            for name, log in self._logs.items()
            if log.count and name in encoders and encoders[name].config.range
        }
        for encoder in encoders.values():
            self._check(encoder)

    def _check(self, encoder: EncoderStatus) -> None:
        config = encoder.config
        record = encoder.latest
        # A record that is not good has an alarm already, which says more.
        if not (config.range and encoder.online and record and record.quality is Quality.GOOD):
            return
        low, high = config.range
        margin = _OVERTRAVEL * (high - low)
        log = self._logs.get(encoder.name)
        if low - margin <= record.position <= high + margin:
            if log:
                log.succeed()
            return
        if log is None:
            logger = get_logger(bus=encoder.bus, encoder=encoder.name)
            ended = "the position agrees with `range` again"
            log = FaultLog(logger, ended, calm_s=_CALM_S, counted="checks")
            self._logs[encoder.name] = log
        log.fail(
            f"the position {record.position:.10g} is far outside `range` [{low:.10g}, "
            f"{high:.10g}], and is published as good. The zero may be unset or wrong: send `zero` "
            "or `preset` at a known position, and check `direction`, `gear` and `per_turn`. "
            "For an alarm, set `limits`"
        )
