"""Leave each pair's product with itself out of a power spectrum.

An estimator sums products of many pairs, P = sum over p, q of V_p E_pq conj(V_q). Errors that are
independent between pairs bias it only through the terms p = q. Dropping those terms outright would
bring the wedge back, so only the residuals r lose them. With a random sign s for each pair,

    P_crossed = P[V] - mean of P[s r]
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from wedgeless.visibilities.visibilities import Visibilities


def scrambled(residuals: Visibilities, count: int) -> Iterator[Visibilities]:
    """`count` sets of s r. Data with the same rows get the same signs."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        signs = rng.choice([-1.0, 1.0], residuals.data_jy.shape[-1])
        yield replace(residuals, data_jy=residuals.data_jy * signs)


def hold_signal(residuals: Visibilities) -> bool:
    """Redundant copies share the signal, so it is in the residuals only about a smooth sky."""
    return residuals.provenance.get("residuals") == "smooth sky"
