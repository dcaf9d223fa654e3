import json

import numpy as np
import pytest

import wedgeless as wl
from wedgeless.forecasts.mock import Mock
from wedgeless.forecasts.mock_survey import mock_survey

SOURCES = wl.point_sources([70, 80, 100], [-28, -35, 0], [10, 5, 30], synthetic=True)
SETTINGS = {
    "observation": wl.Observation(channels=12, channel_width_hz=1e6, tolerance=1e-9),
    "survey": wl.Survey(time_per_day_s=3600),
    "signal": lambda k, z: 1e5 * k,
    "fields": 1,
}


@pytest.mark.parametrize("halves", [False, True])
def test_the_amplitude_comes_back_with_the_forecasts_error(halves, tmp_path):
    mock = Mock(draws=2, snapshots=6, halves=halves)
    result = mock_survey(wl.hexagonal_layout(19), SOURCES, mock=mock, **SETTINGS)
    summary = result.summary()
    for one in (summary, summary["blind"]):
        assert one["stated_error"] == pytest.approx(summary["forecast_error"], rel=0.3)
        assert one["stated_error"] < 0.15
        bias = summary["forecast_bias"]
        assert one["amplitude"] == pytest.approx(1, abs=bias + 3 * one["stated_error"] / np.sqrt(2))
        assert abs(one["null_amplitude"]) < bias + 3 * one["stated_null_error"]
    if halves:
        result.write(tmp_path)
        assert json.loads((tmp_path / "summary.json").read_text())["synthetic"]
        assert (tmp_path / "mock.png").is_file() and "2 draws of 6" in result.report()


@pytest.mark.full
@pytest.mark.filterwarnings("ignore::wedgeless.WedgelessWarning")
def test_calibrated_halves_leave_out_their_pairs_own_power():
    """Reflections are left unsolved, so that there is a bias to remove."""
    summary = mock_survey(
        wl.hexagonal_layout(37),
        SOURCES,
        mock=Mock(draws=2, snapshots=6, halves=True),
        effects=wl.Effects(gain_error=0.02, reflection=0.02),
        calibrate=wl.Calibration(solve="gains", gain_model="flat"),
        **SETTINGS,
    ).summary()
    assert summary["estimator"].endswith("different pairs")
    allowed = summary["forecast_bias"] + 3 * summary["stated_error"]
    assert summary["amplitude"] == pytest.approx(1, abs=allowed)
    assert abs(summary["null_amplitude"]) < allowed


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mock": Mock()}, "two draws or more"),
        ({"estimators": "delay"}, "uses the filtered estimator"),
        ({"survey": wl.Survey(tracking_s=3600)}, "Drop --tracking"),
    ],
)
def test_what_cannot_be_mocked_is_refused(changes, message):
    with pytest.raises(wl.WedgelessError, match=message):
        mock_survey(wl.hexagonal_layout(19), SOURCES, **SETTINGS | changes)
