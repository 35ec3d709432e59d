"""This module notices a change of the configuration file while `record` or `watch` runs.

A record does not carry its unit, and no message marks the gateway's reload. So once the file has
another unit, a record may be in either, and it is shown with none.
"""

import contextlib
from pathlib import Path

from encoderd.config.encoder import EncoderConfig
from encoderd.config.gateway import GatewayConfig
from encoderd.faults import UserError
from encoderd.gateway.load import load_config


class FollowedFile:
    """This class keeps the encoders of a file. One that is removed stays, as it may still run."""

    def __init__(self, path: Path) -> None:
        """Raises ConfigError."""
        self._path = path
        self._stamp = self._stamp_now()
        self.config: GatewayConfig = load_config(path)
        """This is the file as it was at the start."""
        self.encoders: dict[str, EncoderConfig] = dict(self.config.encoders)
        self.notes: dict[str, str] = {}
        """For each encoder whose unit is left out, the sentence that says why."""

    def refresh(self) -> None:
        stamp = self._stamp_now()
        if stamp == self._stamp:
            return
        self._stamp = stamp
        # The gateway refuses a bad file too, and goes on as before.
        with contextlib.suppress(UserError):
            for name, encoder in load_config(self._path).encoders.items():
                self._take(name, encoder)

    def _take(self, name: str, encoder: EncoderConfig) -> None:
        known = self.encoders.setdefault(name, encoder)
        if name not in self.notes and known.unit != encoder.unit:
            self.encoders[name] = known.model_copy(update={"unit": ""})
            self.notes[name] = (
                f"{name}: its unit has changed in the file, so it is left out from now on. "
                "Reload the gateway, and then start this command again"
            )

    def _stamp_now(self) -> tuple[int, ...]:
        try:
            file = self._path.stat()
        except (OSError, ValueError):
            return ()
        return file.st_ino, file.st_size, file.st_ctime_ns
