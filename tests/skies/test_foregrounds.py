import healpy
import numpy as np
import pytest

from wedgeless.layouts.hexagonal import hexagonal_layout
from wedgeless.layouts.scattered import random_layout
from wedgeless.observing.observation import Observation
from wedgeless.observing.simulate import simulate
from wedgeless.skies.load import load_sky
from wedgeless.spectra.estimate import power_spectrum

REAL = {"gleam-like": "gleam_derived.csv.gz", "gsm-like": "gsm2008_nside128.h5"}


def test_gleam_like_has_the_real_bright_counts(real_data):
    def counts(sky):
        # The real list is whole in this part of the sky.
        flux = sky.flux_jy([151e6])[0][(sky.dec_rad < 0) & (sky.ra_rad < np.radians(90))]
        return np.histogram(flux, [1, 4, 16, 64])[0]

    real = load_sky(real_data / "skies" / REAL["gleam-like"])
    np.testing.assert_allclose(counts(load_sky("gleam-like")), counts(real), rtol=0.4)


def test_gsm_like_has_the_real_large_scales(real_data):
    made, real = (
        healpy.ud_grade(load_sky(name).flux_jy([140e6])[0], 2)
        for name in ("gsm-like", real_data / "skies" / REAL["gsm-like"])
    )
    assert made.sum() == pytest.approx(real.sum(), rel=0.01)
    np.testing.assert_allclose(made, real, rtol=0.15)


@pytest.mark.parametrize("name", REAL)
def test_wedge_levels_are_within_an_order_of_the_real_skies(real_data, paper_array, name):
    skies = [load_sky(sky) for sky in (name, real_data / "skies" / REAL[name])]
    arrays = {hexagonal_layout(len(paper_array)): 1e-5, random_layout(paper_array): 1e-5}
    for layout, tolerance in (arrays | {paper_array: 1e-11}).items():
        made, real = (
            power_spectrum(simulate(layout, sky, Observation(tolerance=tolerance))).wedge_level()
            for sky in skies
        )
        assert abs(np.log10(made / real)) < 1, layout.label
