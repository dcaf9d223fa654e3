"""Design radio arrays for 21 cm cosmology and measure their foreground wedge.

`__init__.pyi` lists the public API. Each name is imported on first use, so commands start quickly.
"""

import lazy_loader

from wedgeless.version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
