from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from gateway.map.drawing import Drawing
from gateway.map.layout import node_positions
from planner.network.reading import read_model

from support import model_of


def test_north_is_up_and_links_follow_their_bends():
    network = replace(
        model_of(("a", "b", 1)).network,
        node_xy=np.array([[10.0, 10], [20, 15]]),
        bend_link=np.array([0]),
        bend_xy=np.array([[20.0, 10]]),
    )
    drawing = Drawing(network)
    path = drawing.links(["a-b"], "").path
    points = [tuple(map(float, point.split(","))) for point in path[1:].split()]
    assert points == [(0, 0), (10_000, 0), (10_000, -5000)]
    middle = drawing.at_link("a-b", "", "")
    assert (middle.x, middle.y) == (7500, 0)


@pytest.mark.parametrize("given", [np.nan, 0.0])
def test_a_model_without_coordinates_is_laid_out(given):
    network = read_model("Net3").network
    xy = node_positions(replace(network, node_xy=np.full_like(network.node_xy, given)))
    lengths = np.linalg.norm(np.diff(xy[network.link_ends], axis=1), axis=2)
    assert 0.4 < lengths.min() < lengths.max() < 2
    assert pdist(xy).mean() > 5


def test_separate_parts_do_not_overlap():
    xy = node_positions(model_of(("a", "b", 1), ("c", "d", 1), ("d", "e", 1)).network)
    assert xy[:2, 0].max() < xy[2:, 0].min()


def test_a_node_without_coordinates_goes_between_its_neighbours():
    network = model_of(("a", "b", 1), ("b", "c", 1)).network
    xy = node_positions(replace(network, node_xy=np.array([[0, 0], [np.nan] * 2, [100, 0]])))
    np.testing.assert_allclose(xy, [[0, 0], [50, 0], [100, 0]], atol=4)
