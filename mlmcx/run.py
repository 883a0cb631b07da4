"""A run in the background."""

import threading
from dataclasses import replace
from pathlib import Path

from mlmcx._errors import RunError
from mlmcx._execution import Execution
from mlmcx._sampling.progress import Progress
from mlmcx.archive import Archive


class Run:
    """A study that samples in a background thread. ``Study.start`` makes one.

    As a context manager it stops on leaving.

    Examples
    --------
    >>> import mlmcx
    >>> study = mlmcx.Study(lambda level, rng: (rng.normal(), None))
    >>> with study.start("run.zarr", samples=[100], workers=0) as run:
    ...     archive = run.wait()
    >>> run.done
    True
    """

    def __init__(self, execution: Execution) -> None:
        self._execution = execution
        self._stop = threading.Event()
        self._ended = threading.Event()
        self._error: BaseException | None = None
        self._ended.set()
        self.resume()

    @property
    def path(self) -> Path:
        """The archive's folder."""
        return self._execution.path

    @property
    def done(self) -> bool:
        """Whether the run has finished, failed or been stopped. ``wait`` raises its error."""
        return self._ended.is_set()

    @property
    def archive(self) -> Archive:
        """The samples committed so far."""
        return Archive(self.path)

    @property
    def progress(self) -> Progress:
        """``stage``, ``seconds_left`` and ``workers``, and the counts of each of ``levels``."""
        if self._error is None:
            return self._execution.progress
        return replace(self._execution.progress, stage=f"failed: {self._error}", seconds_left=None)

    @property
    def dashboard_link(self) -> str | None:
        """The address of the live page on the Dask dashboard, once the workers have started."""
        return None if self.done else self._execution.dashboard_link

    def wait(self, timeout: float | None = None) -> Archive:
        """Wait for the run to end, and raise its error if it has one. Ctrl-C leaves it running.

        Parameters
        ----------
        timeout
            Seconds after which to raise TimeoutError, and leave it running.

        Returns
        -------
        Archive
            All its samples.

        Examples
        --------
        >>> run.wait(timeout=60).levels[0].sizes["sample"]
        100
        """
        if not self._ended.wait(timeout):
            raise TimeoutError(f"The run into {self.path} is still going after {timeout} s.")
        if self._error is not None:
            raise self._error
        return self.archive

    def stop(self) -> Archive:
        """Commit the samples that have finished, and release the workers.

        Returns
        -------
        Archive
            The samples so far.

        Examples
        --------
        >>> run.stop().quantities
        ('q',)
        """
        self._stop.set()
        return self.wait()

    def resume(self) -> None:
        """Go on after ``stop`` or an error, with the same options.

        Examples
        --------
        >>> run.resume()
        >>> archive = run.wait()
        """
        if not self.done:
            raise RunError(f"The run into {self.path} is still going. Stop it before resuming.")
        opened, started = threading.Event(), threading.Event()
        self._error = None
        self._stop.clear()
        self._ended.clear()

        def on_open() -> None:
            opened.set()
            started.set()

        def work() -> None:
            try:
                self._execution.execute(self._stop, on_open)
            except BaseException as error:
                self._error = error
            finally:
                self._ended.set()
                started.set()

        threading.Thread(target=work, name="mlmcx-run", daemon=True).start()
        try:
            started.wait()
        except KeyboardInterrupt:  # The caller never gets this run, so nothing else could stop it.
            self._stop.set()
            raise
        if not opened.is_set():  # The archive is locked, say, or holds another study.
            self.wait()

    def __enter__(self) -> "Run":
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def __repr__(self) -> str:
        counts = ", ".join(f"{level.done}/{level.target}" for level in self.progress.levels)
        return f"<Run into {self.path}: {self.progress.stage}, samples [{counts}]>"

    def _repr_html_(self) -> str:
        from mlmcx._report.html import run_html

        return run_html(self.path, self.progress)
