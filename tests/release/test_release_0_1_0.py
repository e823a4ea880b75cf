"""What only the first release (f82bc61) needs. `test_every_release.py` has the rest."""

import numpy as np
import pytest

from agent.estimation.paper.layer import PaperLayer
from agent.estimation.unverified import RecordBand
from tests.release.frozen import FIRST, offsets_of, step_with


@pytest.fixture
def release():
    return FIRST


def test_its_network_counts_as_unverified(upgraded):
    upgraded.start()
    upgraded.step()
    assert "network-unverified" in upgraded.gateway.health().quality.flags


@pytest.mark.parametrize("method", ["learned", "paper"])
def test_its_filter_and_offsets_resume(upgraded, method, monkeypatch):
    """The reading has no currents, so the voltage drops come from the saved state."""
    monkeypatch.setattr(RecordBand, "around", lambda band, projection: projection)
    if method == "paper":
        predict = PaperLayer.predict  # and it took Q as the change between two slots, whatever the step
        monkeypatch.setattr(PaperLayer, "predict", lambda layer, state, slots: predict(layer, state, 1.0))
        FIRST.change_to_paper(upgraded)
    then = FIRST.json("next-step.json")[method]
    assert offsets_of(upgraded.start()) == then["offsets"]
    now = step_with(upgraded, then["meter"])
    np.testing.assert_allclose(now.voltage, then["voltage"], atol=0.03)  # a fresh start is 0.4 V off
    if method == "learned":  # `paper` saves no covariance
        # The band has another model now, which may halve or double it.
        assert np.abs(np.log(np.divide(now.voltage_sd, then["voltage_sd"]))).max() < np.log(2)
