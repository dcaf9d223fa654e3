"""Comparisons, study files, their running and their stored results."""
