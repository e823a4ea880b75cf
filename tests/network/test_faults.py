"""Each model in the shared folder of faulty networks gives the result that its README states."""

import csv

import pytest

from tests.network.test_importers import imported
from tests.support import SHARED, cli, needs_shared

pytestmark = needs_shared
FOLDER = SHARED / "faults" / "networks"


@pytest.mark.parametrize(
    ("source", "flags", "point", "volts"),
    [
        ("dss-nominal-voltage/Master.dss", (), ("b1", "1"), 227.09),
        ("dss-star-point-rneut/Master.dss", (), ("b2", "2"), 210.54),
        ("pandapower-busbar-downstream/street.json", ("--busbar", "a1"), ("a2", "1"), 221.58),
        ("pandapower-delta-load/street.json", (), ("a2", "2"), 225.37),
        ("pandapower-one-missing-name/street.json", ("--busbar", "lv"), ("a2", "1"), 228.22),
        ("phase-pair-in-tables/lines.csv", ("--voltage", 132.8), ("b2", "12"), 219.45),
        ("phase-pair-in-tables/reference.dss", (), ("b2", "12"), 219.45),
    ],
)
def test_a_replay_gives_the_voltage_of_the_sources_own_tool(tmp_path, source, flags, point, volts):
    imported(tmp_path, FOLDER / source, *flags)
    files = [f"--{name}={(FOLDER / source).parent / name}.csv" for name in ("history", "readings")]
    rows = csv.DictReader(cli("replay", "--network", tmp_path / "out.json", *files).out.splitlines())
    assert {(row["bus"], row["phase"]): float(row["voltage"]) for row in rows}[point] == pytest.approx(volts, abs=0.1)


@pytest.mark.parametrize(
    ("source", "status", "said"),
    [
        ("dss-nominal-voltage/two-voltages.dss --busbar b1", 0, "230.94 V"),
        ("dss-second-source/Master.dss", 1, "is a second supply"),
        ("dss-source-not-on-neutral/Master.dss", 1, "not on the neutral"),
        ("lv-source-picks-wrong-busbar/Master.dss", 1, "--busbar"),
        ("other-file-types/street.xlsx", 0, "checked:"),
        ("other-file-types/cables.geojson", 1, "OpenDSS"),
        ("other-file-types/pgm.json", 1, "OpenDSS"),
        ("other-file-types/street_EQ.xml", 1, "CGMES"),
        ("pandapower-empty-zero-sequence/street.json", 0, "3 lines, 3 customers"),
        ("pandapower-load-on-deleted-bus/street.json", 1, "house_b1 is at bus 4"),
        ("pandapower-ring-of-busbar-switches/street.json", 0, "checked:"),
        ("pandapower-switch-impedance/street.json", 0, "checked:"),
        ("service-line-renumbers-phase/Master.dss", 0, "checked:"),
        ("switch-control-unsolved/Master.dss", 0, "2 lines, 3 customers"),
        *(
            (f"transformer-not-found/{name}.dss", 0, "checked:")
            for name in ("Master", "bank", "lv-winding-first", "split-phase")
        ),
        *((f"windows-file-name-case/{name}.dss", 0, "2 lines, 3 customers") for name in ("Master", "coords-missing")),
    ],
)
def test_a_model_is_imported_and_checked_or_refused_by_name(tmp_path, source, status, said):
    name, *flags = source.split()
    result, _ = imported(tmp_path, FOLDER / name, *flags)
    assert result.status == status, result.err
    assert said in result.err, result.err
