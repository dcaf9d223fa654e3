import numpy as np
import pytest

SMALL = """
sky = "sources.csv"
diameter = 20
u_min = 40
u_max = 70
rho = 0.25
channels = 16
channel_width = "1MHz"
taper = "hann"
field = 6
pixels = 16
k_perp_bins = 8
"""


@pytest.fixture
def study(tmp_path):
    """Writes a small study beside a small catalogue, with further lines, and returns its path."""
    rng = np.random.default_rng(0)
    rows = np.c_[rng.uniform(40, 110, 50), rng.uniform(-70, 10, 50), rng.exponential(size=50)]
    rows = np.c_[rows, np.full(50, 150), np.full(50, -0.8)]
    header = "ra_deg,dec_deg,flux_jy,freq_mhz,spectral_index"
    np.savetxt(tmp_path / "sources.csv", rows, delimiter=",", header=header, comments="")

    def write(lines="", name="study.toml"):
        given = {line.split("=")[0] for line in lines.split("[[case]]")[0].splitlines()}
        kept = [line for line in SMALL.splitlines() if line.split("=")[0] not in given]
        (tmp_path / name).write_text("\n".join([*kept, lines]), encoding="utf-8")
        return tmp_path / name

    return write
