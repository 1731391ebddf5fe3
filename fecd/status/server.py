"""This read-only HTTP server answers one request on each connection.

It has one thread, with an event loop of its own. So a slow or idle client holds only a descriptor,
and the server can still answer while the daemon's loop is stuck.

`http.client` parses the headers. `http.server` would take a thread for each client, and h11 refuses
a request without a Host, as a health check may send one and the releases answer it.
"""

import asyncio
import contextlib
import http.client
import io
import socket
import threading
from collections.abc import Awaitable, Callable, Sequence
from email.message import Message
from http import HTTPStatus
from typing import NamedTuple, TypeAlias
from urllib.parse import urlsplit

MOST_CONNECTIONS = 128
"""Beyond this many connections one is dropped, so that clients cannot take all descriptors."""
_LONGEST_HEAD = 64 << 10
"""A request's line and headers may take this many bytes, which leaves room for large cookies."""
_PATIENCE = 30.0
"""A connection lasts for at most this many seconds, enough for a large status on a slow link."""
_SAFETY_HEADERS = (
    (
        "Content-Security-Policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    ),
    ("X-Content-Type-Options", "nosniff"),
    ("Cross-Origin-Resource-Policy", "same-origin"),
    ("Referrer-Policy", "no-referrer"),
    ("Cache-Control", "no-store"),
)


class Request(NamedTuple):
    method: str
    path: str
    query: str
    headers: Message
    peer: str
    """This is the client's IP address."""


class Response(NamedTuple):
    body: bytes
    headers: Sequence[tuple[str, str]]
    status: HTTPStatus = HTTPStatus.OK


Route: TypeAlias = Callable[[Request], Awaitable[Response]]
"""A route runs on the server's loop, and must not block it for long."""


def refusal(status: HTTPStatus, why: str, *headers: tuple[str, str]) -> Response:
    text = ("Content-Type", "text/plain; charset=utf-8")
    return Response(f"{why}\n".encode(), [text, *headers], status)


class HttpServer:
    """A server gives each request to one route. It listens once it is made, or raises OSError."""

    def __init__(self, host: str, port: int, route: Route) -> None:
        self._route = route
        [(family, _, _, _, name), *_] = socket.getaddrinfo(host, port)
        with contextlib.ExitStack() as unless_bound:
            self._socket = unless_bound.enter_context(socket.socket(family))
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            self._socket.bind(name)
            self._socket.listen()
            unless_bound.pop_all()
        self.port: int = self._socket.getsockname()[1]
        self._open: dict[asyncio.StreamWriter, bool] = {}
        """Each connection is here, the oldest first, with True once its request has come."""
        self._loop = asyncio.new_event_loop()
        self._loop.set_exception_handler(lambda *_: None)  # No client may fill the daemon's log.
        self._closing = asyncio.Event()
        self._thread = threading.Thread(target=self._run, name="metrics", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._closing.set)
        self._thread.join()

    def _run(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._listen())

    async def _listen(self) -> None:
        listener = await asyncio.start_server(self._serve, sock=self._socket, limit=_LONGEST_HEAD)
        await self._closing.wait()
        listener.close()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._make_room()
        self._open[writer] = False
        try:
            with contextlib.suppress(OSError, EOFError):
                async with asyncio.timeout(_PATIENCE):
                    writer.write(await self._answer(reader, writer))
                    writer.close()
                    await writer.wait_closed()
        finally:
            self._open.pop(writer, None)
            writer.transport.abort()

    def _make_room(self) -> None:
        """Drops the oldest connection that has asked for nothing, or else the oldest of all."""
        if len(self._open) >= MOST_CONNECTIONS:
            oldest = min(self._open, key=self._open.__getitem__)
            del self._open[oldest]
            oldest.transport.abort()

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> bytes:
        try:
            request = _parse(await _read_head(reader), writer.get_extra_info("peername")[0])
        except (ValueError, http.client.HTTPException):
            return _encode(refusal(HTTPStatus.BAD_REQUEST, "this is not an HTTP request"))
        if writer not in self._open:
            raise ConnectionAbortedError
        self._open[writer] = True
        try:
            response = await self._route(request)
        except Exception as error:  # The message could hold a file's name.
            response = refusal(HTTPStatus.INTERNAL_SERVER_ERROR, type(error).__name__)
        return _encode(response, with_body=request.method != "HEAD")


async def _read_head(reader: asyncio.StreamReader) -> bytes:
    head = bytearray()
    while (line := await reader.readline()).strip():
        head += line
        if len(head) > _LONGEST_HEAD:
            raise ValueError("the request is too long")
    if not line:
        raise EOFError
    return bytes(head)


def _parse(head: bytes, peer: str) -> Request:
    line, _, headers = head.partition(b"\n")
    method, target, _ = line.decode("latin-1").split()
    url = urlsplit(target)
    return Request(
        method, url.path, url.query, http.client.parse_headers(io.BytesIO(headers)), peer
    )


def _encode(response: Response, *, with_body: bool = True) -> bytes:
    body, headers, status = response
    fields = [*headers, *_SAFETY_HEADERS, ("Content-Length", len(body)), ("Connection", "close")]
    lines = [f"HTTP/1.1 {status.value} {status.phrase}", *(f"{n}: {v}" for n, v in fields)]
    return "\r\n".join([*lines, "", ""]).encode("latin-1") + (body if with_body else b"")
