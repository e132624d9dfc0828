"""Adapters between PettingZoo, Gymnasium and Stable-Baselines3."""

import lazy_loader

# The names are listed in __init__.pyi, and load on first use, as some of them bring torch.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    try:
        return _load(name)
    except ModuleNotFoundError as error:
        raise ImportError(f"{name} needs the extra: pip install 'dgtd[sb3]' ({error})") from error
