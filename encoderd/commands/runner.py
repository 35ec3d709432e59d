"""This module queues one encoder's commands, and runs them one after another."""

import asyncio
import contextlib
from collections import deque

from msgspec import UNSET

from encoderd.commands.clear_alarms import clear_alarms
from encoderd.commands.direction import set_direction
from encoderd.commands.parse import parse_command
from encoderd.commands.position import PositionCommand
from encoderd.commands.recent import RecentCommands
from encoderd.commands.request import Request
from encoderd.commands.results import OUTSIDE_RANGE, failed
from encoderd.commands.sampler import CommandSampler
from encoderd.commands.span import set_span
from encoderd.commands.transaction import CalibrationTransaction
from encoderd.model import Command, CommandError, CommandName, Failure, Receipt, Result
from encoderd.outputs.base import Events
from encoderd.pipeline.calibration_writer import CalibrationWriter
from encoderd.pipeline.encoder import EncoderPipeline
from encoderd.runtime.stalls import StallWatch

MAX_WAITING = 16
_WATCH_TURNS_EVERY_S = 0.1
_LOGGED_PAYLOAD = 200


class CommandRunner:
    """A runner is the only task that changes its encoder's calibration.

    It waits for the disk itself and gives the bus only single jobs, so a slow SD card delays a
    command and never a reading.
    """

    def __init__(
        self,
        pipeline: EncoderPipeline,
        sampler: CommandSampler,
        writer: CalibrationWriter,
        recent: RecentCommands,
        events: Events,
        stalls: StallWatch,
    ) -> None:
        self.pipeline = pipeline
        self.writer = writer
        self._sampler = sampler
        self._recent = recent
        self._events = events
        self._stalls = stalls
        self._log = pipeline.log
        self._waiting: deque[Request] = deque()
        self._wake = asyncio.Event()
        self._running: Command | None = None
        self._stopping = False
        pipeline.on_change = self._wake.set

    def submit(self, name: str, payload: bytes, sender: str, waited_s: float) -> None:
        command = None
        shown = payload[:_LOGGED_PAYLOAD].decode(errors="replace")
        try:
            command = parse_command(name, payload)
            if command is None:
                return
            self._log.info(f"command {name}", payload=shown, sender=sender)
            if repeat := self._recent.repeat_of(command):
                self._answer(repeat)
                return
            request = Request(command, waited_s, self._stalls)
            self._admit(request)
        except CommandError as error:
            if command:
                self._answer(failed(name, command.id, error))
            else:
                self._answer(failed(name[:64], error.command_id, error), payload=shown)
            return
        self._waiting.append(request)
        self._wake.set()

    async def run(self) -> None:
        """Returns after `stop`, once the command that is running has ended."""
        while not self._stopping:
            if self._waiting:
                await self._execute(self._waiting.popleft())
            else:
                pause_s = _WATCH_TURNS_EVERY_S if self.writer.needs_watching else None
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(pause_s):
                        await self._wake.wait()
                self._wake.clear()
            await self.writer.save_if_due()

    def stop(self) -> None:
        self._stopping = True
        self._wake.set()
        while self._waiting:
            command = self._waiting.popleft().command
            message = "nothing was changed: the gateway is stopping or reloading"
            self._answer(failed(command.name, command.id, CommandError(Failure.OFFLINE, message)))

    def _admit(self, request: Request) -> None:
        command = request.command
        status = self.pipeline.status
        if status.config.calibrate == "locked" and command.name is not CommandName.CLEAR_ALARMS:
            cure = "remove it there, and reload"
            raise CommandError(Failure.LOCKED, f"the file has `calibrate: locked`: {cure}")
        # A copy of the running command waits for that one's result, whatever has happened since.
        if command.id is None or command != self._running:
            request.check_not_expired()
            if not status.online or self._stopping:
                reason = f" ({status.problem})" if status.problem else ""
                raise CommandError(Failure.OFFLINE, f"the encoder is offline{reason}")
        if len(self._waiting) >= MAX_WAITING:
            raise CommandError(Failure.BUSY, f"{MAX_WAITING} commands are waiting already")

    async def _execute(self, request: Request) -> None:
        pipeline = self.pipeline
        transaction = CalibrationTransaction(request, pipeline, self._sampler, self.writer)
        before = pipeline.axis.position_now()
        try:
            result = await self._result_of(transaction)
        except BaseException:
            self._finish(transaction, transaction.cut_off_result(), before)
            raise
        self._finish(transaction, result, before)
        if transaction.started:
            await self._publish_outcome()

    async def _result_of(self, transaction: CalibrationTransaction) -> Result:
        command = transaction.command
        try:
            # Both may have changed while the command was waiting.
            if repeat := self._recent.repeat_of(command):
                return repeat
            self._admit(transaction.request)
            self._running = command
            with self._sampler.watching():
                if command.name is CommandName.CLEAR_ALARMS:
                    return await clear_alarms(transaction)
                if command.name is CommandName.DIRECTION:
                    return await set_direction(transaction)
                if command.name is CommandName.SPAN:
                    return await set_span(transaction)
                return await PositionCommand(transaction).run()
        except CommandError as error:
            return await transaction.fail(error)
        finally:
            self._running = None

    def _finish(
        self, transaction: CalibrationTransaction, result: Result, before: float | None
    ) -> None:
        transaction.close()
        if transaction.started:
            self._recent.note(Receipt(transaction.command, result))
        self.pipeline.flush()
        if transaction.started:
            self._answer(result, before=before, after=self.pipeline.axis.position_now())
        else:
            self._answer(result)

    async def _publish_outcome(self) -> None:
        """Sends a record at once, so that the user sees what the command did."""
        self.pipeline.force_next()
        if self._sampler.rests_in_silence:
            self.pipeline.repeat_resting_sample()
        elif self.pipeline.status.online:
            await self._sampler.ask()

    def _answer(self, result: Result, **details: object) -> None:
        self._events.result(self.pipeline.status, result)
        note = "" if result.message is UNSET else f": {result.message}"
        if result.repeat:
            self._log.info(f"{result.command} was sent before; not done again", id=result.id)
        elif result.ok:
            where = "encoder" if result.applied == "device" else "gateway"
            log = self._log.warning if OUTSIDE_RANGE in note else self._log.info
            log(f"{result.command} done in the {where}{note}", id=result.id, **details)
        else:
            self._log.warning(
                f"{result.command} failed, {result.error}{note}", id=result.id, **details
            )
