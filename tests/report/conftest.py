import shutil

import numpy as np
import pytest

import mlmcx

# Markup for a browser, rich, matplotlib's mathtext and MathJax.
NAME = r'<img src=x onerror="console.error(1)"><b>[/bold] $\nothing$ & co'


def square(level):
    edges = np.linspace(0, 1, 4 * 2**level + 1)
    return mlmcx.Mesh.grid(2 * edges, edges)


def linear_model(mesh_of):
    """u = x + 2 y + 3 z + 0.1 N on any mesh; the scalar q also has an error that halves."""

    def model(level, rng):
        shared, own = rng.standard_normal(2)

        def solve(level):
            centres = mesh_of(level).centres
            u = centres @ [1, 2, 3][: centres.shape[1]] + 0.1 * shared
            q = 5 + shared + (1 + 0.3 * own) / 2**level
            return {"u": u, "v": 1 + 0 * u, "q": q, "modes": shared + np.arange(3.0)}

        return solve(level), solve(level - 1) if level else None

    return model


@pytest.fixture(scope="session")
def hostile_name():
    return NAME


@pytest.fixture(scope="session")
def linear(tmp_path_factory):
    """linear(mesh_of, samples) -> the archive of the linear model on those meshes."""

    def run(mesh_of=square, samples=(40, 8)):
        meshes = [mesh_of(level) for level in range(len(samples))]
        study = mlmcx.Study(linear_model(meshes.__getitem__), name=NAME, meshes=meshes)
        return study.run(tmp_path_factory.mktemp("linear") / "a.zarr", samples=samples, workers=0)

    return run


@pytest.fixture(scope="session")
def plane(linear):
    return linear(samples=[400, 100, 50])


def flow(name, folder):
    return mlmcx.Study.load(name).run(folder / f"{name}.zarr", samples=[24, 6], workers=0)


@pytest.fixture(scope="session")
def duct(tmp_path_factory):
    return flow("duct-rrst-1", tmp_path_factory.mktemp("duct"))


@pytest.fixture(scope="session")
def hill(tmp_path_factory):
    return flow("hill-rev-1", tmp_path_factory.mktemp("hill"))


@pytest.fixture(scope="module")
def browser(need):
    from playwright.sync_api import sync_playwright

    program = shutil.which("chromium") or shutil.which("chromium-browser")
    need(program, "Chromium is not installed")
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
    with sync_playwright() as playwright:
        arguments = ["--no-first-run", *(f"--disable-{what}" for what in quiet)]
        with playwright.chromium.launch(executable_path=program, args=arguments) as opened:
            yield opened


@pytest.fixture
def page(browser):
    """A tab. ``errors`` collects the console's, and any request that would leave the machine."""
    with browser.new_page(viewport={"width": 1300, "height": 1400}) as tab:
        tab.set_default_timeout(180_000)
        tab.errors = []
        tab.on("console", lambda said: said.type == "error" and tab.errors.append(said.text))
        tab.on("pageerror", lambda error: tab.errors.append(str(error)))

        def refuse(route):
            tab.errors.append(route.request.url)
            route.abort()

        tab.route(lambda url: url.startswith("http") and "//127.0.0.1:" not in url, refuse)
        yield tab
