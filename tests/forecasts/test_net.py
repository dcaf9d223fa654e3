import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import nnls

from wedgeless.forecasts.net import Bins, Draw, judge, read_draw
from wedgeless.support.errors import WedgelessError

SHAPE = (3, 5)


def bins(bias, modes=50.0, counts=(0,), top=1.0):
    """Unit signal and noise. `bias` is (field, count, k_perp, k_par)."""
    ones = np.ones((len(counts), *SHAPE))
    bias = np.asarray(bias) * ones[None]
    return Bins(np.array(counts), np.linspace(0, top, SHAPE[0] + 1), ones, ones, modes * ones, bias)


def scattered(seed, fields=2):
    return 10 ** np.random.default_rng(seed).uniform(-3, 1, (fields, 1, *SHAPE))


def test_a_bias_that_no_weighting_avoids_gives_the_closed_form():
    net = judge([Draw(None, {"one": bins(0.1)})])
    sigma = np.sqrt(15 * 50) / 2.1
    assert (net.statistical, net.bias) == pytest.approx((sigma, 0.1))
    assert net.null == pytest.approx(0.1 * sigma)
    assert net.significance == pytest.approx((sigma**-2 + 0.1**2) ** -0.5)


@pytest.mark.parametrize("scale", [1e-3, 1, 1e6])
def test_the_weights_are_those_of_a_general_solver(scale):
    bias = scale * scattered(0)
    sigma = (2 + bias.ravel()) / np.sqrt(50)
    # |w sigma|^2 + (w B)^2 + (w S - 1)^2 is least at 1 / (1 + net^2).
    matrix = np.vstack([np.diag(sigma), bias.ravel(), np.ones(bias.size)])
    weights = nnls(matrix / sigma, np.r_[np.zeros(bias.size + 1), 1])[0] / sigma
    expected = weights.sum() / np.linalg.norm(matrix[:-1] @ weights)
    assert judge([Draw(None, {"one": bins(bias)})]).significance == pytest.approx(expected, 1e-6)


def test_a_draw_is_judged_by_an_analysis_that_has_not_seen_it():
    clean, spoilt = np.zeros((2, 2, 1, *SHAPE))
    spoilt[1] = 4
    net = judge([Draw(0, {"one": bins(clean)}), Draw(1, {"one": bins(spoilt)})])
    wary, caught = net.each
    # The first drops a field for nothing, and the second walks into its bias.
    assert (wary.bias, wary.field_weights[1]) == pytest.approx((0, 0), abs=0.002)
    assert wary.significance == pytest.approx(np.sqrt(15 * 50) / 2, rel=0.002)
    assert (caught.bias, caught.field_weights[1]) == pytest.approx((2, 0.5))
    assert net.significance**-2 == pytest.approx(np.mean([c.significance**-2 for c in net.each]))
    assert net.unseen and not judge([Draw(seed, {"one": bins(spoilt)}) for seed in (0, 1)]).unseen


def test_the_net_figure_falls_no_faster_than_the_bias_grows():
    draws = [Draw(None, {"one": bins(scattered(0), modes=1e4)})]
    curve = np.array([judge(draws, leakage=1.5**n).significance for n in range(-5, 25)])
    assert (np.diff(curve) < 0).all() and (curve[1:] > curve[:-1] / 1.5).all()


def test_estimators_share_out_the_modes_and_none_counts_twice():
    low = np.arange(SHAPE[1]) < 2
    inside, above = bins(0, modes=50.0), bins(np.where(low, 1e9, 0), modes=200.0)
    net = judge([Draw(None, {"inside": inside, "above": above, "again": above})])
    assert net.significance == pytest.approx(np.sqrt(6 * 50 + 9 * 200) / 2)
    assert net.estimator_weights == pytest.approx({"inside": 1 / 7, "above": 6 / 7})
    other_bins = replace(above, k_perp_edges=2 * above.k_perp_edges)
    apart = judge([Draw(None, {"inside": inside, "above": other_bins})])
    assert apart.significance == pytest.approx(np.sqrt(9 * 200) / 2)


def test_each_ring_removes_the_fewest_modes_that_clean_it():
    counts = np.arange(3)[:, None, None]
    dirty = counts < np.arange(SHAPE[0])[:, None]
    offered = bins(1e9 * dirty, modes=60.0 / (1 + counts), counts=(0, 1, 2))
    found = judge([Draw(None, {"one": offered})]).significance
    assert found == pytest.approx(np.sqrt(5 * (60 + 30 + 20)) / 2)


def test_draws_are_stored_and_combined_later(tmp_path):
    draws = [Draw(seed, {"a (b)": bins(scattered(seed))}) for seed in range(3)]
    draws[0].write(tmp_path / "0.npz")
    again = [read_draw(tmp_path / "0.npz"), *pickle.loads(pickle.dumps(draws[1:]))]
    assert judge(again) == judge(draws)
    (tmp_path / "cut.npz").write_bytes((tmp_path / "0.npz").read_bytes()[:300])
    with pytest.raises(WedgelessError, match="not a forecast's draw"):
        read_draw(tmp_path / "cut.npz")


def test_draws_that_cannot_judge_one_another_are_refused():
    one = Draw(0, {"one": bins(scattered(0))})
    for draws, message in (
        ([], "two or more"),
        ([one], "two or more"),
        ([one, replace(one)], "seed of its own"),
        ([one, Draw(1, {"one": bins(scattered(1, fields=3))})], "differ in their fields"),
        ([one, Draw(1, {"other": one.bins["one"]})], "No estimator suits"),
    ):
        with pytest.raises(WedgelessError, match=message):
            judge(draws)


def test_power_that_is_removed_still_scatters_and_too_much_is_a_negative_bias():
    whole = bins(0.5)
    for removed, bias in (0.5, 0), (0.6, -0.1):
        net = judge([Draw(None, {"one": replace(whole, removed=removed + 0 * whole.bias)})])
        assert (net.statistical, net.bias) == pytest.approx((np.sqrt(15 * 50) / 2.5, abs(bias)))
        assert net.each[0].bias == pytest.approx(bias)


def test_opposite_biases_are_not_played_against_each_other():
    whole = bins(np.ones((2, 1, *SHAPE)))
    removed = whole.bias * np.reshape([0.5, 1.1], (2, 1, 1, 1))
    net = judge([Draw(None, {"one": replace(whole, removed=removed)})])
    assert net.field_weights == pytest.approx([0, 1])
