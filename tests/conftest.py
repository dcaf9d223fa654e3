import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import settings

from wedgeless.cli.main import run
from wedgeless.skies.sky import Sky

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of other people's skies and layouts, which the project does not hold."""
    folder = os.environ.get("WEDGELESS_TEST_DATA")
    if not folder:
        pytest.skip("WEDGELESS_TEST_DATA does not name the folder of real skies and layouts")
    return Path(folder).resolve()


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("WEDGELESS_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def cli(capsys):
    """Run a command in this process; the result has `status`, `out` and `err`."""

    def call(*arguments):
        status = run([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return call


@pytest.fixture(scope="session")
def white_sky():
    """Makes a white sky of `power` mK^2 (Mpc/h)^3, from astropy alone, around the paper's zenith.

    Pixels beyond `radius_deg` are left out; at 30 degrees a 10 m dish loses 0.03% of the power.
    """
    from astropy import units
    from astropy.cosmology import WMAP9
    from astropy_healpix import HEALPix

    def make(freqs_hz, seed, *, power=1.0, nside=128, radius_deg=30):
        grid = HEALPix(nside)
        pixels = np.sort(grid.cone_search_lonlat(*[75.22, -30.72, radius_deg] * units.deg))
        ra, dec = grid.healpix_to_lonlat(pixels)
        width_hz = freqs_hz[1] - freqs_hz[0]
        near, far = (
            WMAP9.comoving_volume(1420405751.768 / (freqs_hz + side * width_hz / 2) - 1).value
            for side in (1, -1)
        )
        voxel = (far - near) * WMAP9.h**3 / grid.npix
        draws = np.random.default_rng(seed).standard_normal((len(freqs_hz), len(pixels)))
        law = units.brightness_temperature(freqs_hz * units.Hz, grid.pixel_area)
        jy_per_mk = (np.ones(len(freqs_hz)) * units.mK).to_value("Jy", law)
        table = draws * (np.sqrt(power / voxel) * jy_per_mk)[:, None]

        def flux_jy(asked_hz, rows):
            return table[np.rint((asked_hz - freqs_hz[0]) / width_hz).astype(int)][:, rows]

        return Sky("white", ra.rad, dec.rad, SimpleNamespace(flux_jy=flux_jy), synthetic=True)

    return make
