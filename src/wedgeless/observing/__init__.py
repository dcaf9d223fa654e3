"""From an array and a sky to visibilities."""
