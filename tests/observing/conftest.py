from dataclasses import fields

import numpy as np
import pytest

from wedgeless.layouts.lattice import Lattice
from wedgeless.layouts.layout import Layout
from wedgeless.skies.points import point_sources


@pytest.fixture(scope="session")
def few_dishes():
    """Seven dishes on a 1 m lattice, with repeated baselines and numbers out of order."""
    positions_m = [(0, 0), (25, 0), (50, 0), (0, 31), (25, 31), (-17, 12), (41, -23)]
    numbers = (3000, 4, 17, 2, 9, 2500, 0)
    return Layout(positions_m, numbers=numbers, label="few", lattice=Lattice(1.0))


@pytest.fixture(scope="session")
def scattered_sources():
    rng = np.random.default_rng(5)
    return point_sources(
        np.r_[77, rng.uniform(0, 360, 300)],
        np.r_[-28, np.degrees(np.arcsin(rng.uniform(-1, 1, 300)))],
        rng.uniform(0.5, 5, 301),
        spectral_index=rng.normal(-0.8, 0.2, 301),
        name="scattered",
        synthetic=True,
    )


@pytest.fixture(scope="session")
def assert_same():
    """Asserts that two sets of visibilities agree, their data to `within` of the peak."""

    def check(found, expected, within=0.0, but=()):
        peak_jy = np.abs(expected.data_jy).max()
        np.testing.assert_allclose(found.data_jy, expected.data_jy, rtol=0, atol=within * peak_jy)
        for field in fields(expected):
            if field.name not in ("data_jy", "design", "provenance", *but):
                values = getattr(found, field.name), getattr(expected, field.name)
                assert np.array_equal(*values), field.name
        np.testing.assert_array_equal(found.design.positions_m, expected.design.positions_m)

    return check


@pytest.fixture
def _uvfits_writer(monkeypatch):
    """pyuvdata 3.2.4 pads the names of group parameters, on which astropy 8 fails."""
    from astropy.io import fits

    group_data = fits.GroupData

    def stripped(data, parnames, **options):
        return group_data(data, parnames=[name.strip() for name in parnames], **options)

    monkeypatch.setattr(fits, "GroupData", stripped)


@pytest.fixture(scope="session", autouse=True)
def _no_downloads():
    """For the tests' own calls of pyuvdata and pyuvsim."""
    from astropy.utils import iers

    with iers.conf.set_temp("auto_download", False):
        yield
