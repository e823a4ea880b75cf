import contextlib
import gc

import pytest

import benchmarks  # noqa: F401  (sets the BLAS threads before numpy loads)

# isort: split
from agent.simulation.servers import EmbeddedBroker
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


@pytest.fixture(scope="session")
def case(tmp_path_factory):
    """A day on a generated feeder, with OpenDSS's voltages as the truth."""
    folder = tmp_path_factory.mktemp("case")
    return Case(generate(folder / "generated", customers=50, seed=4), folder)
