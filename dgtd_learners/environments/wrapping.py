"""The layers of a wrapped env, and the settings in them that a run changes for a while."""

from collections.abc import Iterator
from contextlib import ExitStack

_INNER = ("env", "venv", "aec_env", "parallel_env", "par_env")


def layers(env: object) -> Iterator[object]:
    """`env` and all that it wraps in this process, from the outside in."""
    yield env
    members = getattr(env, "__dict__", {})
    copies = members["envs"] if isinstance(members.get("envs"), list) else []
    for inner in [members[name] for name in _INNER if name in members][:1] or copies:
        yield from layers(inner)


def can_restart(env: object) -> bool:
    """Whether a reset starts afresh at any time. Under `EpisodicLifeEnv` the game goes on."""
    return not any(type(layer).__name__ == "EpisodicLifeEnv" for layer in layers(env))


def borrow(env: object, undo: ExitStack) -> None:
    """Allow early resets until `undo` closes."""
    for layer in layers(env):
        if not getattr(layer, "__dict__", {}).get("allow_early_resets", True):
            undo.callback(vars(layer).update, allow_early_resets=False, needs_reset=True)
            vars(layer).update(allow_early_resets=True)
