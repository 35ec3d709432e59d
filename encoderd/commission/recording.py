"""This module collects a gateway's records from its broker for `encoderd record`, each once."""

import asyncio
from array import array
from collections import OrderedDict
from collections.abc import Callable, Sequence
from math import isnan, nan

from encoderd.commission.cli_client import (
    MAX_TS,
    STATUS_S,
    cli_client_id,
    how_to_reach,
    never_published,
    records_in,
)
from encoderd.commission.followed_file import FollowedFile
from encoderd.commission.lookup import find_encoder
from encoderd.config.encoder import EncoderConfig
from encoderd.config.gateway import GatewayConfig
from encoderd.model import Record
from encoderd.outputs.mqtt.connection import BrokerError, Message, Session, connect
from encoderd.outputs.mqtt.topics import ONLINE, Topics

_BLOCK = 256
_MAX_BLOCKS = 8192
"""These hold two million records, in about 20 MB."""
_MAX_STARTS = 16
_RETRY_S = 0.1
"""This is short, so that we are usually back before the gateway replays its history."""
_SUBSCRIBE_S = 15.0
_MAX_TOLD = 4096


class SeenRecords:
    """This class remembers the latest records, and never takes a new one for a repeat.

    `seq` begins again at each start of the gateway, so a record is known by `seq` and `ts`
    together. The times are kept in arrays that `seq` indexes, with one more array for each start
    that has used the same numbers.
    """

    def __init__(self, max_blocks: int = _MAX_BLOCKS) -> None:
        self._blocks: OrderedDict[tuple[str, int], list[array[float]]] = OrderedDict()
        self._room = max_blocks

    def add(self, encoder: str, record: Record) -> bool:
        """Returns False for a record that was added before."""
        number, index = divmod(record.seq, _BLOCK)
        starts = self._blocks.setdefault((encoder, number), [])
        self._blocks.move_to_end((encoder, number))
        for times in starts:
            if times[index] == record.ts:
                return False
        for times in starts:
            if isnan(times[index]):
                times[index] = record.ts
                return True
        starts.append(array("d", [nan]) * _BLOCK)
        starts[-1][index] = record.ts
        if len(starts) > _MAX_STARTS:
            del starts[0]
        else:
            self._room -= 1
        while self._room < 0:
            self._room += len(self._blocks.popitem(last=False)[1])
        return True


class Recorder:
    """This class follows `state` and `history`, and passes on the records that are new."""

    def __init__(
        self,
        config: GatewayConfig,
        file: FollowedFile,
        names: Sequence[str],
        on_records: Callable[[EncoderConfig, list[Record]], None],
        tell: Callable[[str], None],
    ) -> None:
        """No `names` means all encoders. `tell` gets what the user should know of."""
        self.count = 0
        self.was_online = False
        self._mqtt = config.mqtt
        self._topics = Topics(config.prefix)
        self._hint = how_to_reach(config)
        self._never_published = never_published(config)
        self._file = file
        self._names = {find_encoder(config, name)[1].name for name in names}
        self._filters = sorted(self._names) or ["+"]
        self._on_records = on_records
        self._tell = tell
        self._seen = SeenRecords()
        self._told: set[str] = set()
        self._online: bool | None = None

    async def run(self, on_ready: Callable[[], None]) -> None:
        """Runs until cancelled. Raises BrokerError if the first connection fails."""
        ready = False
        lost = False
        while True:
            try:
                async with connect(self._mqtt, cli_client_id(), self.on_message) as session:
                    await self._subscribe(session)
                    if not ready:
                        on_ready()
                        asyncio.get_running_loop().call_later(STATUS_S, self._tell_if_absent)
                    if lost:
                        self._tell("the broker is back; a gap in seq shows any records missed")
                    ready = True
                    lost = False
                    raise await asyncio.shield(session.ended)
            except BrokerError as error:
                if not ready:
                    raise
                if not lost:
                    self._tell(f"{error}; trying again")
                lost = True
            await asyncio.sleep(_RETRY_S)

    def on_message(self, message: Message) -> None:
        if message.topic == self._topics.status:
            self._on_status(message.payload == ONLINE)
            return
        name, _ = self._topics.split(message.topic)
        # A retained record may be of any age.
        if message.retain or not message.payload or (self._names and name not in self._names):
            return
        self._file.refresh()
        encoder = self._file.encoders.get(name)
        if encoder is None:
            self._tell_once(f"passing over {name[:64]!r}, which is not in the file")
            return
        if note := self._file.notes.get(name):
            self._tell_once(note)
        records = records_in(message.payload)
        if records is None or not all(0 <= record.ts <= MAX_TS for record in records):
            self._tell_once(f"passing over messages on {message.topic} that are not records")
            return
        new = [record for record in records if self._seen.add(name, record)]
        self.count += len(new)
        self._on_records(encoder, new)

    def why_nothing_came(self) -> str:
        prefix = self._topics.prefix
        if self.was_online:
            return f"no record came, although {prefix} was online: `encoderd watch` shows why"
        return f"no record came, because no gateway was online under {prefix}. {self._hint}"

    def _on_status(self, online: bool) -> None:
        prefix = self._topics.prefix
        if online and self._online is False:
            self._tell(f"{prefix} is online")
        elif not online and self._online is not False:
            self._tell(f"{prefix} is offline" + ("" if self.was_online else f". {self._hint}"))
        self._online = online
        self.was_online |= online

    def _tell_if_absent(self) -> None:
        if self._online is None and not self.count:
            self._online = False
            self._tell(self._never_published)

    def _tell_once(self, line: str) -> None:
        if line not in self._told and len(self._told) < _MAX_TOLD:
            self._told.add(line)
            self._tell(line)

    async def _subscribe(self, session: Session) -> None:
        topics = self._topics
        try:
            async with asyncio.timeout(_SUBSCRIBE_S):
                leaves = ("history", "state")
                wanted = [topics.of(name, leaf) for leaf in leaves for name in self._filters]
                await session.subscribe(*wanted, topics.status)
        except TimeoutError:
            session.abort("it does not answer a subscription")
            raise session.ended.result() from None
