"""`cardioresp view`: hands a folder's results and their recording to the browser view."""

import os
import sys
import threading
import webbrowser
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from importlib.util import find_spec
from pathlib import Path

from stream_adapters.host.stopping import stop_on_signals
from stream_adapters.host.text import printable
from stream_adapters.programs.reopen import one_store
from stream_adapters.programs.view.visit import Visit
from stream_adapters.views.browser.server import Server
from stream_engine.errors import InputError

POLL_S = 0.1


@contextmanager
def serving(folder: Path, moved: Sequence[Path] = (), port: int = 0) -> Iterator[tuple[str, Visit]]:
    """The address of the view, for as long as the block lasts."""
    if find_spec("plotly") is None:
        raise InputError("the view needs the 'view' extra: pip install 'cardioresp[view]'")
    with closing(Visit(one_store(folder), moved)) as visit, Server(visit.routes, port) as server:
        threading.Thread(target=server.serve_forever, args=(POLL_S,), daemon=True).start()
        try:
            yield server.url, visit
        finally:
            server.shutdown()


def _has_screen() -> bool:
    """Without one, `webbrowser` would start a text browser in this terminal."""
    names = ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")
    return sys.platform in ("win32", "darwin") or any(map(os.environ.get, names))


def view(folder: Path, moved: Sequence[Path], port: int, *, browse: bool) -> None:
    stopped = threading.Event()
    with serving(folder, moved, port) as (url, visit), stop_on_signals(stopped.set):
        if visit.problem:
            print(printable(visit.problem), file=sys.stderr)
        print(f"View: {url}\nPress Ctrl-C to stop.", flush=True)
        if browse and _has_screen():
            threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
        while not stopped.wait(POLL_S):  # Windows hears no Ctrl-C in an endless wait
            pass
