import pytest

from tests.release.frozen import RELEASES


@pytest.fixture(params=RELEASES, ids=lambda release: release.folder.name)
def release(request):
    """Each release in turn. A module about one release overrides this."""
    return request.param


@pytest.fixture
def upgraded(rig, release):
    release.install(rig)
    return rig
