import pytest

from agent.errors import InputError
from agent.estimation.estimator import Estimator, Settings
from agent.simulation.feeders import demo_network, random_network


def depths(estimator):
    depth = {}
    for area in estimator.areas:
        depth[area.name] = depth.get(estimator.parents.get(area.name), 0) + 1
    return list(depth.values())


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("layers", [1, 2, 3, 6])
def test_areas_hold_each_customer_once_within_the_layers_asked_for(seed, layers):
    estimator = Estimator(random_network(30 + 40 * seed, seed), Settings(layers=layers))
    assert min(layers, 2) <= max(depths(estimator)) <= layers
    customers = [name for area in estimator.areas for name in area.model.customers]
    assert sorted(customers) == sorted(f"house-{k}" for k in range(30 + 40 * seed))


def test_many_small_feeders_on_one_busbar_each_become_an_area():
    estimator = Estimator(random_network(800, 1), Settings())
    assert max(len(area.model.customers) for area in estimator.areas) <= 48


def test_named_boundaries_nest_to_any_depth():
    estimator = Estimator(demo_network(), Settings(boundaries=("19", "7", "14", "17", "9")))
    assert [area.name for area in estimator.areas] == ["1", "7", "9", "14", "17", "19"]
    assert depths(estimator) == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize("name", ["1", "99"])
def test_a_boundary_must_be_a_bus_below_the_busbar(name):
    with pytest.raises(InputError, match="not a bus below the busbar"):
        Estimator(demo_network(), Settings(boundaries=(name,)))
