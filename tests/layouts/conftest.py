from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.distance import pdist


@pytest.fixture(scope="session")
def audit():
    """Checks positions against an annulus by counting every pair, with none of the package's code.

    Lengths are in lattice cells, so that the bounds are exact.
    """

    def check(positions_m, shortest, longest, *, cell_m=1.0, hexagonal=False):
        east, north = (positions_m[:, :2] - positions_m[0, :2]).T / cell_m
        if hexagonal:
            east, north = east - north / 3**0.5, north * 2 / 3**0.5
        exact = np.stack([east, north], axis=1)
        assert np.abs(exact - exact.round()).max() < 1e-9
        cells = exact.round().astype(int).tolist()
        pairs = Counter((x - p, y - q) for x, y in cells for p, q in cells)
        span = range(-2 * int(longest) - 2, 2 * int(longest) + 3)
        copies = [
            pairs[x, y]
            for x in span
            for y in span
            if (x, y) > (0, 0)
            and shortest**2 + 1e-6 < x * x + hexagonal * x * y + y * y <= longest**2 + 1e-6
        ]
        return SimpleNamespace(copies=np.array(copies), gap_m=pdist(positions_m[:, :2]).min())

    return check
