"""This module connects the buses to the outputs, and handles signals, reloads and systemd."""

import asyncio
import contextlib
import gc
import linecache
import os
import signal
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path

from encoderd import __version__
from encoderd.config.gateway import GatewayConfig
from encoderd.faults import UserError
from encoderd.gateway.manager import BusManager
from encoderd.links.hardware import Hardware
from encoderd.outputs.fanout import Outputs
from encoderd.outputs.registry import configured_outputs
from encoderd.pipeline.range_watch import RangeWatch
from encoderd.runtime import signals
from encoderd.runtime.fault_log import FaultLog
from encoderd.runtime.logs import get_logger
from encoderd.runtime.notify import notify, watchdog_s
from encoderd.runtime.supervise import cancel, supervise
from encoderd.status import GatewayStatus
from encoderd.storage.calibration import CalibrationStore
from encoderd.storage.folder import claim_state_dir, volatile_state_warning

HEAD_START_S = 0.5
"""The outputs get this long to connect, so that the first records need not be spooled."""
STALLED_AFTER_S = 25.0
_COMMAND_GRACE_AT_STOP_S = 0.4
_COMMAND_GRACE_AT_RELOAD_S = 5.0
_EXIT_WITHIN_S = 1.9
_MAX_NAMES = 32


def _name_list(names: list[str]) -> str:
    more = f" and {len(names) - _MAX_NAMES} more" if len(names) > _MAX_NAMES else ""
    return ", ".join(names[:_MAX_NAMES]) + more


class Daemon:
    """The daemon runs one configuration until it is stopped, and reloads it on SIGHUP."""

    def __init__(
        self, load: Callable[[], GatewayConfig], *, simulate: bool = False, trace: bool = False
    ) -> None:
        """`load` is called now and on each reload; it raises UserError."""
        self._load = load
        self._simulate = simulate
        self._trace = trace
        self._log = get_logger()
        self.config = self._read_config()
        self.status = GatewayStatus(self.config.name)
        self.outputs = Outputs(self.status, self._submit, simulate)
        self.hardware = Hardware()
        self.started = asyncio.Event()
        self._buses: BusManager | None = None
        self._stop = asyncio.Event()
        self._reload = asyncio.Event()
        self._volatile_warning: str | None = None

    def stop(self) -> None:
        self._stop.set()

    def reload(self) -> None:
        self._reload.set()

    def handle_signals(self) -> None:
        loop = asyncio.get_running_loop()

        def on_reload(*_: object) -> None:
            if not loop.is_closed():
                loop.call_soon_threadsafe(self.reload)

        # The loop would remove a handler of its own as it closes, and SIGHUP would then kill.
        signal.signal(signals.RELOAD, on_reload)
        signal.siginterrupt(signals.RELOAD, False)
        signals.release(signals.RELOAD)
        for number in signals.STOP:
            loop.add_signal_handler(number, self._stop_in_time)

    async def run(self) -> None:
        with contextlib.ExitStack() as stack:
            if self._simulate:
                self._enter_simulation(stack)
            config = self.config
            stack.enter_context(claim_state_dir(config.state_dir))
            store = CalibrationStore(config.state_dir)
            self._log.info(
                f"encoderd {__version__}{', simulated' if self._simulate else ''}",
                name=config.name,
                encoders=len(config.encoders),
                state_dir=str(config.state_dir),
            )
            if orphans := sorted(store.names - set(config.encoders)):
                message = (
                    "calibration is kept for encoders that are not configured. Put them back in "
                    "the file, or run `encoderd calibration rename` or `forget`"
                )
                self._log.warning(message, names=_name_list(orphans))
            self._warn_of_volatile_state()
            self._buses = BusManager(self.status, store, self.outputs, self.hardware, self._trace)
            await self._serve(self._buses)

    async def _serve(self, buses: BusManager) -> None:
        buses.lay_out(self.config.buses)
        await self.outputs.apply(self.config)
        notify("READY=1", f"STATUS={self._summary()}")
        tasks = [asyncio.create_task(supervise(self._tick_and_notify, self._log))]
        try:
            await self.outputs.ready(HEAD_START_S)
            buses.start()
            # What exists by now stays; the collector need not walk through it again and again.
            gc.freeze()
            self.started.set()
            tasks.append(asyncio.create_task(supervise(self._reload_when_asked, self._log)))
            await self._stop.wait()
        finally:
            notify("STOPPING=1")
            await cancel(*tasks)
            runners = await buses.stop(_COMMAND_GRACE_AT_STOP_S)
            await asyncio.gather(buses.save_turns(runners), self.outputs.close())
            self._log.info("stopped")

    def _read_config(self) -> GatewayConfig:
        config = self._load()
        # pydantic has read the models' source for their docstrings. The outputs reuse its memory.
        linecache.clearcache()
        configured_outputs(config)
        return config.simulated() if self._simulate else config

    def _enter_simulation(self, stack: contextlib.ExitStack) -> None:
        from encoderd.sim.plant import SimulatedPlant

        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="encoderd-sim-"))
        self.config = self.config.model_copy(update={"state_dir": Path(folder)})
        self.hardware = stack.enter_context(SimulatedPlant(self.config.buses))

    def _warn_of_volatile_state(self) -> None:
        warning = None if self._simulate else volatile_state_warning(self.config)
        if warning and warning != self._volatile_warning:
            self._log.warning(warning)
        self._volatile_warning = warning

    def _submit(
        self, encoder: str, command: str, payload: bytes, sender: str, waited_s: float
    ) -> None:
        assert self._buses is not None
        self._buses.submit(encoder, command, payload, sender, waited_s)

    def _stop_in_time(self) -> None:
        """Neither a hung disk nor a hung adapter may keep the process."""
        self.stop()
        deadline = threading.Timer(_EXIT_WITHIN_S, os._exit, (0,))
        deadline.daemon = True
        deadline.start()

    async def _reload_when_asked(self) -> None:
        while True:
            await self._reload.wait()
            self._reload.clear()
            notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
            try:
                await self._switch_to(await asyncio.to_thread(self._read_config))
            except UserError as error:
                for line in str(error).splitlines():
                    self._log.error(line)
                self._log.error("the reload is refused; the old configuration stays")
            finally:
                notify("READY=1")

    async def _switch_to(self, config: GatewayConfig) -> None:
        buses = self._buses
        assert buses is not None
        if self._simulate:
            config = config.model_copy(update={"state_dir": self.config.state_dir})
        if config.state_dir != self.config.state_dir:
            raise UserError("state_dir cannot change while running: move the folder and restart")
        wires = [bus.wire_settings for bus in self.config.buses]
        restarted = [bus.name for bus in config.buses if bus.wire_settings not in wires]
        await buses.save_turns(await buses.stop(_COMMAND_GRACE_AT_RELOAD_S, keep=config.buses))
        self.hardware.update(config.buses)
        self.config = config
        self.status.name = config.name
        added, removed = buses.lay_out(config.buses)
        self.outputs.encoders_changed(added, removed)
        buses.start()
        await self.outputs.apply(config)
        self._warn_of_volatile_state()
        changes = {
            "buses_started": restarted,
            "encoders_changed": [encoder.name for encoder in added if encoder.bus not in restarted],
            "encoders_removed": [encoder.name for encoder in removed],
        }
        self._log.info("reloaded", **{key: _name_list(of) for key, of in changes.items() if of})

    async def _tick_and_notify(self) -> None:
        assert self._buses is not None
        watchdog_timeout_s = watchdog_s()
        notified = ""
        stall = FaultLog(self._log, "every bus makes progress again")
        ranges = RangeWatch()
        ticked_at = 0.0
        while True:
            now = time.monotonic()
            if now - ticked_at > 0.9:
                ticked_at = now
                self.status.tick(now)
                ranges.check(self.status.encoders)
            if stalled := self._buses.stalled(now - STALLED_AFTER_S):
                stall.fail(f"no progress on {_name_list(stalled)}; systemd's watchdog will expire")
            else:
                stall.succeed()
                if watchdog_timeout_s:
                    notify("WATCHDOG=1")
            summary = self._summary()
            if summary != notified:
                notified = summary
                notify(f"STATUS={summary}")
            await asyncio.sleep(min(1.0, (watchdog_timeout_s or 3) / 3))

    def _summary(self) -> str:
        encoders = self.status.encoders.values()
        broker = self.status.broker
        online = sum(encoder.online for encoder in encoders)
        spool = f", {broker.spool_bytes / 1e6:.1f} MB spooled" if broker.spool_records else ""
        connection = "connected" if broker.connected else "not connected"
        return f"{online} of {len(encoders)} encoders online, broker {connection}{spool}"
