"""Each stage beside its peer, on the same input in one run. See docs/performance.md."""
