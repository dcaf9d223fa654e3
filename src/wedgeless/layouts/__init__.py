"""Antenna positions: commanded sets, generators, faults, coverage and files."""
