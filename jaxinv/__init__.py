"""Inverse problems with many sources, in JAX.

Names are loaded on first use, so that importing the package does not start JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
