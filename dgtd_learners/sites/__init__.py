"""Separate owners, each with its own process, key and log."""

from importlib.util import find_spec

if not (find_spec("zmq") and find_spec("cryptography")):
    raise ImportError("sites need the extra: pip install 'dgtd[secure]'")
