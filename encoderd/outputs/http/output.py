"""This module is the HTTP output."""

import asyncio
import re
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from importlib.resources import files

from encoderd.config.gateway import GatewayConfig, HttpConfig
from encoderd.model import AlarmRecord, Result
from encoderd.outputs.base import Output, OutputContext
from encoderd.outputs.http import metrics, report
from encoderd.outputs.http.history import History
from encoderd.outputs.http.server import Response, Route, Server
from encoderd.outputs.http.slicing import TimeSlicer
from encoderd.outputs.http.trend import POINTS, STEP_S, Trends
from encoderd.outputs.listening import PortOpener
from encoderd.runtime.logs import get_logger
from encoderd.status import EncoderStatus, ServerStatus

MAX_LIVE = 256
_JSON = "application/json"
_INDEX_LIST = re.compile(rf"[0-9]{{1,4}}(,[0-9]{{1,4}}){{0,{MAX_LIVE - 1}}}")
_PAGE_TYPES = {
    "html": "text/html; charset=utf-8",
    "css": "text/css; charset=utf-8",
    "js": "text/javascript; charset=utf-8",
    "svg": "image/svg+xml",
}


def _read_page() -> dict[str, Response]:
    responses = {}
    for file in files("encoderd.outputs.http").joinpath("page").iterdir():
        content_type = _PAGE_TYPES.get(file.name.rpartition(".")[2])
        if content_type:
            path = "/" + file.name.removesuffix("index.html")
            responses[path] = Response(file.read_bytes(), content_type)
    return responses


def _fixed(response: Response) -> Route:
    return lambda _query: response


class HttpOutput(Output):
    """Serves the status as it is at each request, so a reading costs this output nothing."""

    def __init__(self, context: OutputContext) -> None:
        super().__init__(context)
        self._config = context.config.http or HttpConfig()
        self._log = get_logger(output="http")
        self._opener = PortOpener("http", ServerStatus())
        self._trends = Trends(context.status)
        self._histories: defaultdict[str, History] = defaultdict(History)
        self._metrics = metrics.Metrics(context.status, context.config)
        self._routes: dict[str, Route] = {
            "/healthz": self._health,
            "/metrics": lambda _: Response(self._metrics.scrape(), metrics.CONTENT_TYPE),
            "/overview.json": lambda _: Response(
                report.overview(context.status, context.config), _JSON
            ),
            "/live.json": self._live,
        }
        self._server = Server(self._routes)
        self._closed = False

    @classmethod
    def settings(cls, config: GatewayConfig) -> object:
        """A reload that changes any of these empties the page's trends, alarms and commands."""
        broker = config.mqtt.host, config.mqtt.tcp_port
        return (config.http, config.spool_share_mb, *broker, config.prefix)

    @property
    def url(self) -> str | None:
        """Returns the address that it listens on, or None while it does not listen."""
        return self._server.url

    async def run(self) -> None:
        try:
            page = await asyncio.to_thread(_read_page)
            self._routes.update({path: _fixed(response) for path, response in page.items()})
            await self._opener.open(self._server.listen, self._config.host, self._config.port)
            self._log.info(f"status page at {self.url}")
            slicer = TimeSlicer()
            while not self._closed:
                async for _ in slicer.slices(self._trends.sample(time.monotonic())):
                    pass
                self._server.drop_stuck_clients()
                # Wake a little after the tick, because the loop's timers can fire early.
                await asyncio.sleep(STEP_S - time.monotonic() % STEP_S + 0.002)
        finally:
            self._opener.tried.set()
            self._server.close()

    async def ready(self) -> None:
        await self._opener.tried.wait()

    async def close(self, successor: GatewayConfig | None) -> None:
        self._closed = True
        self._server.close()

    def alarm(self, encoder: EncoderStatus, change: AlarmRecord) -> None:
        self._histories[encoder.name].note_alarms(change)

    def result(self, encoder: EncoderStatus, result: Result) -> None:
        self._histories[encoder.name].note_result(result)

    def availability(self, encoder: EncoderStatus) -> None:
        self._trends.cut(encoder)

    def calibration(self, encoder: EncoderStatus) -> None:
        self._trends.cut(encoder)

    def encoders_changed(
        self, added: Sequence[EncoderStatus], removed: Sequence[EncoderStatus]
    ) -> None:
        for encoder in (*added, *removed):
            self._trends.forget(encoder.name)
        for encoder in removed:
            self._histories.pop(encoder.name, None)

    def _health(self, _query: Mapping[str, str]) -> Response:
        reasons = report.health_reasons(self.context.status)
        text = "\n".join(reasons or ["ok"]) + "\n"
        return Response(text.encode(), status=503 if reasons else 200)

    def _live(self, query: Mapping[str, str]) -> Response:
        indexes = query.get("encoders", "")
        points = query.get("points", str(POINTS))
        if not _INDEX_LIST.fullmatch(indexes) or not re.fullmatch("[0-9]{1,4}", points):
            usage = f"expected ?encoders=0,1,2&points=10, with up to {MAX_LIVE} encoders\n"
            return Response(usage.encode(), status=400)
        chosen = [int(index) for index in indexes.split(",")]
        count = min(int(points), POINTS)
        histories = self._histories if "history" in query else None
        body = report.live(self.context.status, self._trends, chosen, count, histories)
        return Response(body, _JSON)
