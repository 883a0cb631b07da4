import json
import os
import secrets
import subprocess
import sys
import time
from html import escape

import nbformat
import pytest

import mlmcx
from mlmcx._report.live import LiveView

COUNT = ".levels tbody tr:first-child td:nth-child(2)"


def slow_study(name):
    def model(level, rng):
        time.sleep(0.05)
        x, noise = rng.standard_normal(2)
        return x + noise / 2**level, x + 2 * noise / 2**level if level else None

    return mlmcx.Study(model, name=name)


def eventually(condition):
    deadline = time.monotonic() + 180
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return result


def see_the_count_change(page):
    first = page.inner_text(COUNT)
    changed = "([where, old]) => document.querySelector(where).innerText != old"
    page.wait_for_function(changed, arg=[COUNT, first], polling=200)
    page.wait_for_function("document.querySelector('.mlmcx img')?.naturalWidth > 500", polling=200)


def test_a_view_waits_for_its_archive_and_follows_new_levels(tmp_path):
    def meshes(level):
        return mlmcx.Mesh.grid(range(2**level + 2), [0, 1, 2])

    def model(level, rng):
        x = rng.random()
        fields = [
            {"u": x + meshes(k).centres[:, 0]} if k >= 0 else None for k in (level, level - 1)
        ]
        return tuple(fields)

    path, study = tmp_path / "a.zarr", mlmcx.Study(model, meshes=meshes)
    view = LiveView(path)
    view.refresh()
    assert "Waiting" in view.numbers
    pictures = set()
    for samples in ([1], [17], [23, 1], [23, 11]):
        study.run(path, samples=samples, workers=0)
        view.refresh()
        assert all(f"<td>{count}</td>" in view.numbers for count in samples)
        pictures.add(view.picture)
    assert len(pictures) == 4


def test_representations_escape_names(plane, hostile_name):
    widget = mlmcx.plot.live(plane, "q")
    widget.close()
    shown = plane._repr_html_(), slow_study(hostile_name)._repr_html_(), widget.children[0].value
    for text in shown:
        assert escape(hostile_name) in text and hostile_name not in text
    with pytest.raises(mlmcx.StudyError, match="Did you mean 'modes'"):
        mlmcx.plot.live(plane, "mode")


def test_the_page_on_the_dask_dashboard(page, hostile_name, tmp_path):
    options = {"samples": [10**4, 10], "workers": 1, "dashboard": True}
    with slow_study(hostile_name).start(tmp_path / "a.zarr", **options) as run:
        page.goto(eventually(lambda: run.dashboard_link))
        see_the_count_change(page)
        assert page.inner_text("h3") == hostile_name
        assert page.inner_text(".state") == "running"
        status = page.request.get(page.get_by_text("Dask dashboard").evaluate("a => a.href"))
        assert 'href="mlmcx"' in status.text()
        assert page.errors == []


@pytest.fixture
def lab(tmp_path):
    """JupyterLab on loopback with folders of its own: its address up to the path, and its query."""
    folders = ("CONFIG", "DATA", "RUNTIME")
    env = os.environ | {f"JUPYTER_{name}_DIR": str(tmp_path / name) for name in folders}
    env |= {"IPYTHONDIR": str(tmp_path / "ipython"), "JUPYTER_TOKEN": secrets.token_hex()}
    options = [
        *("--no-browser", "--allow-root", "--ip=127.0.0.1", "--port=0", "--expose-app-in-browser"),
        "--LabApp.news_url=None",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        "--LabApp.extension_manager=readonly",
    ]

    def address():
        for file in (tmp_path / "RUNTIME").glob("jpserver-*.json"):
            return (text := file.read_text()) and json.loads(text)["url"]

    command = [sys.executable, "-m", "jupyterlab", *options]
    with subprocess.Popen(command, cwd=tmp_path, env=env) as server:
        try:
            yield eventually(address), f"?token={env['JUPYTER_TOKEN']}"
        finally:
            server.terminate()


def test_the_widget_in_jupyterlab(lab, page, hostile_name, tmp_path):
    code = f"""
import time, mlmcx
def model(level, rng):
    time.sleep(0.05)
    return rng.random(), None
run = mlmcx.Study(model, name={hostile_name!r}).start("a.zarr", samples=[10**4], workers=0)
mlmcx.plot.live(run)"""
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)], metadata=kernel)
    nbformat.write(notebook, tmp_path / "a.ipynb")
    page.goto(f"{lab[0]}lab/tree/a.ipynb{lab[1]}")
    kernel_status = (
        "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel?.status"
    )
    page.wait_for_function(f"{kernel_status} == 'idle'", polling=200)
    page.evaluate("jupyterapp.commands.execute('notebook:run-all-cells')")
    see_the_count_change(page)
    assert page.inner_text(".mlmcx h3") == hostile_name
    for button, state in (("Stop", "stopped"), ("Resume", "running")):
        page.locator(".jupyter-button", has_text=button).click()
        page.locator(".state", has_text=state).wait_for()
    see_the_count_change(page)
    assert page.errors == []
