import numpy as np
import pytest

from agent.errors import InputError
from agent.simulation.inverters import LAWS, VA_PER_WATT
from agent.simulation.street import Street


def output(law, available, volts):
    return LAWS[law].output(np.array([available]), np.array([volts / 230]))[0]


@pytest.mark.parametrize(
    ("law", "volts", "share"),
    [
        ("volt-var", 200, 0.44),
        ("volt-var", 213.5, 0.22),
        ("volt-var", 230, 0),
        ("volt-var", 249, -0.3),
        ("volt-var", 265, -0.6),
        ("volt-var-steep", 210, 0),
        ("volt-var-steep", 247, 0),
        ("volt-var-steep", 250, -0.3),
        ("volt-var-steep", 253, -0.6),
    ],
)
def test_volt_var_gives_a_share_of_the_apparent_power(law, volts, share):
    assert output(law, 0.1, volts) == pytest.approx(0.1 + 1j * share * VA_PER_WATT)


@pytest.mark.parametrize("law", ["volt-var", "volt-var-steep"])
@pytest.mark.parametrize(("volts", "allowed"), [(240, 1), (256.5, 0.6), (270, 0.2)])
def test_volt_watt_cuts_the_power(law, volts, allowed):
    assert output(law, 1.0, volts).real == pytest.approx(allowed)


def test_reactive_power_comes_first_at_the_inverters_limit():
    power = output("volt-var-steep", 1.0, 253)
    assert abs(power) == pytest.approx(VA_PER_WATT)
    assert power.real < 0.9


@pytest.mark.parametrize(
    ("law", "available", "cos_phi"),
    [
        ("power-factor-curve", 0.5, 1),
        ("power-factor-curve", 0.75, 0.95),
        ("power-factor-curve", 1.0, 0.9),
        ("power-factor-curve-mild", 1.0, 0.95),
        ("fixed-power-factor", 0.1, 0.95),
        ("fixed-power-factor", 1.0, 0.95),
        ("none", 1.0, 1),
    ],
)
@pytest.mark.parametrize("volts", [210, 265])
def test_the_other_laws_absorb_by_power_alone(law, available, cos_phi, volts):
    assert output(law, available, volts) == pytest.approx(available * (1 - 1j * np.tan(np.arccos(cos_phi))))


def test_an_unknown_law_is_refused_with_the_known_ones():
    with pytest.raises(InputError, match="fixed-power-factor"):
        Street(law="voltvar")
