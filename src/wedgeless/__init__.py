"""Design radio arrays for 21 cm cosmology and measure their foreground wedge."""
