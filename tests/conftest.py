import contextlib
import gc
import math

import pytest
from playwright.sync_api import expect

import benchmarks  # noqa: F401  (sets the BLAS threads before numpy loads)

# isort: split
from agent.estimation.estimator import Estimator
from agent.service import delivery
from agent.simulation.servers import EmbeddedBroker
from benchmarks.browser import CHROMIUM, chromium
from benchmarks.cases import Case, generate
from benchmarks.rig import MOSQUITTO, Mosquitto
from tests.support import SiteRig

gc.set_threshold(50_000)  # as the commands do; with all the peers loaded, each search for cycles is slow


@pytest.fixture
def closing():
    """Closes each thing it is given when the test ends, last first."""
    with contextlib.ExitStack() as stack:
        yield lambda thing: stack.enter_context(contextlib.closing(thing))


@pytest.fixture
def broker(tmp_path, closing):
    return closing(Mosquitto(tmp_path) if MOSQUITTO else EmbeddedBroker())


@pytest.fixture
def rig(tmp_path, broker, closing):
    return closing(SiteRig(tmp_path, broker))


@pytest.fixture(autouse=True)
def patient_delivery(monkeypatch):
    """One step of a fake clock may be a minute, while the broker's answer takes real time."""
    monkeypatch.setattr(delivery, "RECONNECT_AFTER", math.inf)


@pytest.fixture(autouse=True)
def estimator_faults_are_raised(monkeypatch):
    """The product goes on past a fault of its calculation, with a stale estimate. A test must not overlook one."""

    def raise_again(estimator):
        raise

    monkeypatch.setattr(Estimator, "_recover", raise_again)


@pytest.fixture(scope="module")
def browser():
    if not CHROMIUM:
        pytest.skip("Chromium is not installed")
    expect.set_options(timeout=20_000)
    with chromium() as browser:
        yield browser


@pytest.fixture
def visit(browser, closing):
    """Opens a page. The test fails if that has an error or a dialog, or loads anything from elsewhere."""
    pages = []

    def visit(url, width, **options):
        page = browser.new_page(viewport={"width": width, "height": 800}, **options)
        origin = url.rpartition("/")[0]
        page.trouble = trouble = []
        page.on("console", lambda message: trouble.append(message.text) if message.type == "error" else None)
        page.on("request", lambda request: None if request.url.startswith(origin) else trouble.append(request.url))
        for event in ("pageerror", "dialog"):
            page.on(event, lambda what: trouble.append(str(what)))
        pages.append(page)
        page.goto(url)
        return page

    yield visit
    trouble = [text for page in pages for text in page.trouble]
    for page in pages:
        page.close()
    assert trouble == []


@pytest.fixture(scope="session")
def case(tmp_path_factory):
    """A day on a generated feeder, with OpenDSS's voltages as the truth."""
    folder = tmp_path_factory.mktemp("case")
    return Case(generate(folder / "generated", customers=50, seed=4), folder)
