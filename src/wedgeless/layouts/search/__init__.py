"""The searches behind `wedgeless.layouts.rules`."""
