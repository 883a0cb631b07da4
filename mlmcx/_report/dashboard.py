"""The live view as the page /mlmcx of a Dask scheduler. It reads only while someone looks."""

from __future__ import annotations

import asyncio
import sys
import threading
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urljoin

from tornado.web import RequestHandler

from mlmcx._report.markup import Html, card, page, tag

if TYPE_CHECKING:
    from distributed import Client, Scheduler

    from mlmcx._report.live import LiveView

_PAGE = "mlmcx"
_SCRIPT = """
const shown = {};
async function update() {
  let note = "";
  try {
    const parts = await (await fetch("?parts=1")).json();
    for (const id in parts) {
      if (parts[id] !== shown[id]) document.getElementById(id).innerHTML = shown[id] = parts[id];
    }
  } catch {
    note = "No answer from the scheduler. It closes when the run ends.";
  }
  document.getElementById("link").textContent = note;
  setTimeout(update, note ? 10000 : 1000);
}
update();
"""


def attach(client: Client, path: Path, quantity: str | None) -> str | None:
    """Serve the page and return its address; None if the scheduler cannot import mlmcx."""
    try:
        client.run_on_scheduler(_install, str(path), quantity)
        return urljoin(client.dashboard_link, _PAGE)
    except Exception:  # A user's own scheduler may be anything, and a run needs no page.
        return None


def _install(path: str, quantity: str | None, dask_scheduler: Scheduler) -> None:
    application = dask_scheduler.http_application
    first = _PAGE not in application.settings
    application.settings[_PAGE] = _SharedView(path, quantity)
    if first:
        application.add_handlers(".*", [(f"(?:/.*)?/{_PAGE}", _Handler)])
        if dashboard := sys.modules.get("distributed.dashboard.scheduler"):
            dashboard.template_variables(dask_scheduler)["pages"].append(_PAGE)


class _SharedView:
    """One view for all browsers, refreshed at most twice a second."""

    def __init__(self, path: str, quantity: str | None) -> None:
        self._arguments = path, quantity
        self._view: LiveView | None = None
        self._lock = threading.Lock()
        self._due = 0.0

    def parts(self) -> dict[str, Any]:
        from mlmcx._report.live import LiveView

        with self._lock:
            view = self._view = self._view or LiveView(*self._arguments)
            if time.monotonic() >= self._due:
                view.refresh()
                self._due = time.monotonic() + 0.5
            return {"numbers": view.numbers, "picture": view.picture}


class _Handler(RequestHandler):
    async def get(self) -> None:
        self.set_header("Cache-Control", "no-cache")
        if self.get_query_argument("parts", None):
            self.write(await asyncio.to_thread(self.settings[_PAGE].parts))
            return
        back = tag("p", tag("a", "Dask dashboard", href="status"))
        parts = tag("div", id="numbers"), tag("div", id="picture"), tag("p", id="link")
        content = card(back if self.application.applications else None, *parts)  # type: ignore[attr-defined]
        self.write(page("mlmcx", content, tag("script", Html(_SCRIPT))))
