"""The example in docs/upgrading.md."""

import re

import numpy as np
import pytest

from tests.support import MIDNIGHT, ROOT


@pytest.mark.parametrize(("records", "alarms"), [("unverified", {"undervoltage", "unbalance"}), ("exact", set())])
def test_an_unverified_network_has_the_bands_and_alarms_that_the_page_gives(rig, records, alarms):
    page = (ROOT / "docs/upgrading.md").read_text()
    mean, worst = re.search(rf"\| 0.2.0, {records} \| ± (\S+) V \| ± (\S+) V", page).groups()
    network = rig.folder / "network.json"
    network.write_text(network.read_text().replace('"exact"', f'"{records}"'))
    rig.time.wall = MIDNIGHT + 18 * 3600
    rig.add_history()
    gateway = rig.start()
    bands = []
    for _ in range(120):
        rig.step()
        bands.append(1.96 * gateway.stepper.latest.voltage_sd)
    rig.drain()
    assert np.mean(bands) == pytest.approx(float(mean), abs=0.1)
    assert np.mean(bands, axis=0).max() == pytest.approx(float(worst), abs=0.1)
    raised = {(alarm["kind"], alarm["certainty"]) for alarm in rig.heard.on("/alarm") if alarm["state"] != "cleared"}
    assert raised == {(kind, "possible") for kind in alarms}
