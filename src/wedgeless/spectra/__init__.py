"""From visibilities to power spectra and wedge measures."""
