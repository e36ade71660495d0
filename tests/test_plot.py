import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats

import jaxsketch as jsk

RANKS = np.random.default_rng(0).permutation(np.arange(1.0, 202))


def curve(*ms):
    return jsk.DistortionCurve(np.array(ms), jnp.asarray(RANKS / np.array(ms)[:, None]))


def test_lines_are_quantiles_in_order_of_m_and_bands_are_order_statistics():
    ax = Figure().subplots()
    assert jsk.plot.distortion({"srht": curve(40, 10), "mine": curve(5)}, q=0.9, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[10, 18.1], [40, 181 / 40]])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["srht", "mine"]
    assert ax.get_xscale() == ax.get_yscale() == "log" and "90%" in ax.get_ylabel()
    corners = ax.collections[0].get_paths()[0].vertices
    interval = stats.quantile_test(RANKS / 10, p=0.9).confidence_interval()
    np.testing.assert_allclose(np.unique(corners[corners[:, 0] == 10, 1]), interval)


def test_one_curve_gets_a_figure_and_too_few_trials_no_band():
    pyplot.switch_backend("agg")
    ax = jsk.plot.distortion(curve(10, 20))
    assert ax.figure.number in pyplot.get_fignums()
    assert ax.get_legend() is None and not ax.collections
    assert ax.lines[0].get_ydata()[0] == pytest.approx(19.9)
    pyplot.close(ax.figure)


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_zeros_and_nan_draw_without_a_warning(value):
    ax = Figure().subplots()
    jsk.plot.distortion(jsk.DistortionCurve(np.array([1, 2]), jnp.full((2, 999), value)), ax=ax)
    ax.figure.draw_without_rendering()
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [value, value])


@pytest.mark.parametrize(
    ("curves", "q", "error"), [({}, 0.9, "empty"), ([curve(1)], 0.9, "dict"), (curve(1), 95, "95%")]
)
def test_bad_arguments(curves, q, error):
    with pytest.raises((TypeError, ValueError), match=error):
        jsk.plot.distortion(curves, q=q)
