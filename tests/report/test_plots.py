import io

import numpy as np
import pytest

from maxent_irl import InputError
from maxent_irl.report.plots import flows_figure, map_figure
from tests.report.fits import grid


def test_a_map_has_a_line_per_link_and_renders_any_title_and_values():
    network = grid()
    values = np.append([np.nan, -np.inf], np.arange(46))
    figure = map_figure(network, values, r"cost in $ \or $")
    figure.savefig(io.BytesIO())
    (lines,) = figure.axes[0].collections
    assert [np.abs(end - start).sum() for start, end in lines.get_segments()] == [100] * 48
    assert lines.get_array().compressed().tolist() == list(range(46))


def test_a_map_needs_coordinates():
    with pytest.raises(InputError, match="coordinates"):
        map_figure(grid(coordinates=False), np.zeros(48), "")


def test_flows_share_one_scale():
    (axes,) = flows_figure([0, 10], [3, 50]).axes
    assert axes.get_xlim() == axes.get_ylim()
    assert axes.lines[-1].get_xydata().tolist() == [[0, 3], [10, 50]]
