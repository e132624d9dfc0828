"""Decentralised policy evaluation. Start with `evaluate` and `exact`."""

import lazy_loader

# The names are listed in __init__.pyi, and load on first use, so that `dgtd --help` is instant.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
