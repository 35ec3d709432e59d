"""This module reads the calibration file for a subcommand, and writes a change back to it."""

import contextlib
import os
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from encoderd.axis.calibration import Calibration, Fingerprint
from encoderd.axis.doubts import Cause, explain
from encoderd.axis.ownership import Differences, differences
from encoderd.axis.trust import Trust
from encoderd.config.encoder import EncoderConfig
from encoderd.config.gateway import GatewayConfig
from encoderd.faults import UserError
from encoderd.model import NO_IDENTITY
from encoderd.pipeline.axes import AxisFactory, places_of
from encoderd.storage import calibration_file
from encoderd.storage.calibration import FILE_NAME, CalibrationStore
from encoderd.storage.calibration_file import Contents, Damaged
from encoderd.storage.folder import claim_state_dir


@dataclass
class Change:
    """A change holds the rows to write, and the sentences that tell the user of them."""

    rows: dict[str, Calibration | None] = field(default_factory=dict)
    """None deletes a row."""
    renamed: dict[str, str] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)

    def applied_to(self, contents: Contents) -> Contents:
        rows = {**contents.calibrations, **self.rows}
        receipts = dict(contents.receipts)
        for old, new in self.renamed.items():
            receipts[new] = receipts.get(new, []) + receipts.pop(old, [])
        calibrations = {name: row for name, row in rows.items() if row is not None}
        return replace(contents, calibrations=calibrations, receipts=receipts)


class Stored:
    """This class holds one configuration's calibration file, as it was when it was read."""

    def __init__(self, config: GatewayConfig) -> None:
        self.config = config
        self.path = config.state_dir / FILE_NAME
        self.places = places_of(config.buses)
        self.contents, self.damage = _read(self.path)
        self.calibrations = self.contents.calibrations
        self._store = CalibrationStore(config.state_dir, contents=self.contents)
        self._axes = AxisFactory(self._store, config.buses)

    def calibration(self, name: str) -> Calibration:
        """Returns what the daemon would start with, also for an encoder that has no row."""
        return self._store.calibration(name)

    def doubts(self, name: str) -> dict[Cause, str]:
        """Returns the doubts that can be found without a reading, each with its explanation."""
        calibration = self.calibration(name)
        encoder = self.config.encoders.get(name)
        trust = self._axes.create(encoder).trust if encoder else Trust(calibration)
        causes = [cause for cause in Cause if cause in trust.doubts]
        geared = encoder is not None and encoder.gear != 1
        found = dict(zip(causes, trust.explanations(name, geared), strict=True))
        if encoder:
            found |= {
                cause: explain(cause, name, detail)
                for cause, detail in _of_settings(calibration, encoder).items()
            }
        return found

    def check_stopped(self) -> None:
        if self.path.parent.is_dir():
            with self._locked():
                pass

    def write(self, change: Change) -> Path | None:
        """Makes the whole change or none of it. Returns the copy of a damaged file, if any."""
        with self._locked():
            if _read(self.path) != (self.contents, self.damage):
                raise UserError(f"{self.path} has changed meanwhile; run the command again")
            try:
                if self.damage or not self.path.exists():
                    return calibration_file.create(self.path, change.applied_to(self.contents))
                calibration_file.edit(self.path, change.rows, change.renamed)
            except (OSError, sqlite3.Error, Damaged) as error:
                raise UserError(f"cannot write {self.path}: {_reason(error)}") from None
        return None

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(claim_state_dir(self.path.parent))
            except UserError:
                raise UserError(
                    f"encoderd is running with the state folder {self.path.parent}: "
                    "stop it first (sudo systemctl stop encoderd)"
                ) from None
            yield


def _of_settings(calibration: Calibration, encoder: EncoderConfig) -> Differences:
    """Returns what the first reading will find, where the configuration already tells it."""
    if calibration.ts is None or calibration.made_for is None:
        return {}
    resolution = encoder.resolution or calibration.made_for.resolution
    fingerprint = Fingerprint(encoder.driver, encoder.gray, resolution)
    return differences(calibration, fingerprint, encoder.decoding, NO_IDENTITY, {})


def _reason(error: Exception) -> str:
    reason = getattr(error, "strerror", None) or str(error)
    return reason if os.geteuid() == 0 else f"{reason}; it may need sudo"


def _read(path: Path) -> tuple[Contents, str | None]:
    """Returns what is sound in the file, and what is wrong with it."""
    contents = Contents()
    try:
        path.stat()
        calibration_file.read(path, contents)
    except FileNotFoundError:
        pass
    except (OSError, sqlite3.Error) as error:
        raise UserError(f"cannot read {path}: {_reason(error)}") from None
    except Damaged as damage:
        contents.incomplete = True
        return contents, str(damage)
    return contents, None
