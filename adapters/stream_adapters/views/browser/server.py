"""An HTTP server for one user on this machine.

Other users of the machine are kept out by a token, which is the first part of every path. Pages
from elsewhere are kept out by the token too, and by the Host and Origin headers. No path is ever
looked up on disk: what can be asked for is a fixed table.
"""

import json
import secrets
import sys
from collections.abc import Callable, Mapping
from functools import cache
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from pathlib import PurePath
from socketserver import ThreadingTCPServer
from typing import Any, NamedTuple, TypeAlias
from urllib.parse import parse_qsl

from stream_adapters.views.browser.traces import Json
from stream_engine.errors import InputError

LOOPBACK = "127.0.0.1"
MOST_BODY_BYTES = 1 << 16
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_HEADERS = {
    # Plotly sets its styles inline. Scripts come from this server alone.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "style-src 'self' 'unsafe-inline'; img-src data:; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class Document(NamedTuple):
    content: bytes
    media_type: str


Routes: TypeAlias = Mapping[tuple[str, str], Callable[[Json], Json | Document]]
"""For a method and a name, what answers the query or the posted object."""


@cache
def _plotly() -> Document:
    from plotly.offline import get_plotlyjs

    return Document(get_plotlyjs().encode(), _TYPES[".js"])


def _page_routes() -> Routes:
    def constant(document: Document) -> Callable[[Json], Document]:
        return lambda _: document

    return {
        ("GET", entry.name.removesuffix("index.html")): constant(Document(entry.read_bytes(), kind))
        for entry in files(__package__).joinpath("page").iterdir()
        if (kind := _TYPES.get(PurePath(entry.name).suffix))
    } | {("GET", "plotly.js"): lambda _: _plotly()}


class Server(ThreadingTCPServer):
    daemon_threads = True
    allow_reuse_address = sys.platform != "win32"  # there it would let others share the port
    request_queue_size = 32

    def __init__(self, routes: Routes, port: int = 0) -> None:
        self.routes = {**_page_routes(), **routes}
        self.token = secrets.token_urlsafe(24)
        try:
            super().__init__((LOOPBACK, port), _Handler)
        except OSError as error:
            raise InputError(
                f"cannot listen on port {port}: {error.strerror}. Choose another --port."
            ) from None
        port = self.server_address[1]
        self.hosts = f"{LOOPBACK}:{port}", f"localhost:{port}"
        self.url = f"http://{self.hosts[0]}/{self.token}/"

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):  # as when a tab is closed
            super().handle_error(request, client_address)


class _Refusal(Exception):
    def __init__(self, status: HTTPStatus, text: str) -> None:
        self.status, self.text = status, text


class _Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 60
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        status = HTTPStatus.OK
        try:
            answer = self._answer()
        except _Refusal as refusal:
            status, answer = refusal.status, Document(refusal.text.encode(), "text/plain")
        except (InputError, OSError) as error:
            text = str(error).encode(errors="replace")
            status, answer = HTTPStatus.BAD_REQUEST, Document(text, "text/plain")
        if not isinstance(answer, Document):
            text = json.dumps(answer, separators=(",", ":"), allow_nan=False).encode()
            answer = Document(text, "application/json")
        self.send_response(status)
        self.send_header("Content-Type", f"{answer.media_type}; charset=utf-8")
        self.send_header("Content-Length", str(len(answer.content)))
        for name, value in _HEADERS.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(answer.content)

    do_POST = do_GET

    def _answer(self) -> Json | Document:
        host, origin = self.headers["Host"], self.headers["Origin"]
        may_lack_origin = self.command == "GET" and origin is None
        if host not in self.server.hosts or not (may_lack_origin or origin == f"http://{host}"):
            raise _Refusal(HTTPStatus.FORBIDDEN, "Only the view's own page may ask.")
        path, _, query = self.path.partition("?")
        token, slash, name = path.removeprefix("/").partition("/")
        if not (secrets.compare_digest(token.encode(), self.server.token.encode()) and slash):
            raise _Refusal(HTTPStatus.FORBIDDEN, "Open the whole address that the command printed.")
        if (route := self.server.routes.get((self.command, name))) is None:
            raise _Refusal(HTTPStatus.NOT_FOUND, "There is no such page.")
        return route(self._posted() if self.command == "POST" else dict(parse_qsl(query)))

    def _posted(self) -> Json:
        try:
            length = int(self.headers["Content-Length"] or 0)
            posted = json.loads(self.rfile.read(length)) if 0 < length <= MOST_BODY_BYTES else None
        except (ValueError, RecursionError):
            posted = None
        if not isinstance(posted, dict):
            raise InputError(f"send a JSON object of up to {MOST_BODY_BYTES} bytes")
        return posted

    def log_message(self, format: str, *args: Any) -> None:
        """Nothing is logged, since each path holds the token."""
