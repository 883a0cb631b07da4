"""The live view in a notebook."""

import threading
from typing import Any, Protocol

from mlmcx._errors import MlmcxError
from mlmcx._report.html import progress_html
from mlmcx._report.live import LiveView
from mlmcx._report.markup import card, tag
from mlmcx._sampling.progress import Progress


class Resumable(Protocol):
    """What the widget needs of a ``Run``."""

    @property
    def progress(self) -> Progress: ...
    @property
    def done(self) -> bool: ...
    def stop(self) -> object: ...
    def resume(self) -> None: ...


def live_widget(view: LiveView, run: Resumable | None, interval: float) -> Any:
    """A box that a thread keeps up to date until the box is closed."""
    try:
        import ipywidgets
    except ImportError:
        raise MlmcxError(
            "The live view needs the notebook extra. In a clone of mlmcx, run: "
            'pip install ".[notebook]"'
        ) from None
    view.refresh()  # here, so that a wrong quantity is the caller's error
    numbers, picture, progress, problem = (ipywidgets.HTML() for _ in range(4))
    button = ipywidgets.Button(description="Stop")
    controls = [] if run is None else [progress, button]
    box = ipywidgets.VBox([numbers, *controls, problem, picture])

    def show() -> None:
        numbers.value, picture.value = view.numbers, card(view.picture)
        if run is not None:
            progress.value = card(progress_html(run.progress))
            button.description = "Resume" if run.done else "Stop"

    def show_error(error: Exception) -> None:
        problem.value = card(tag("p", error, class_="warning"))

    def toggle(_: object) -> None:
        assert run is not None
        button.disabled, problem.value = True, ""
        try:
            (run.resume if button.description == "Resume" else run.stop)()
        except Exception as error:  # a callback's exception would only reach the log
            show_error(error)
        button.disabled = False
        show()

    def follow() -> None:
        pause = threading.Event()
        while not pause.wait(interval) and box.comm is not None:
            try:
                view.refresh()
            except Exception as error:
                show_error(error)
            show()

    button.on_click(toggle)
    show()
    threading.Thread(target=follow, name="mlmcx-live", daemon=True).start()
    return box
