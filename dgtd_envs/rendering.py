"""Text and image frames of an environment."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SHOWN_REWARDS = 10


def text(title: str, rewards: NDArray[np.float64]) -> str:
    """One line: where the episode is and what the agents just earned."""
    shown = " ".join(f"{reward:+.4g}" for reward in rewards[:SHOWN_REWARDS])
    more = " ..." if len(rewards) > SHOWN_REWARDS else ""
    return f"{title}, rewards {shown}{more}"


def image(
    title: str, draw: Callable[["Axes"], None], rewards: NDArray[np.float64]
) -> NDArray[np.uint8]:
    """A (320, 640, 3) picture of the state, as `draw` shows it, and of the last rewards."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.2), dpi=100)
    canvas = FigureCanvasAgg(figure)
    figure.subplots_adjust(left=0.1, right=0.97, bottom=0.16, top=0.86, wspace=0.4)
    scene, earned = figure.subplots(1, 2, width_ratios=(2, 1))
    draw(scene)
    earned.stairs(rewards, np.arange(len(rewards) + 1) - 0.5, fill=True)
    earned.set(xlabel="agent", ylabel="reward")
    earned.locator_params("x", integer=True, nbins=4)
    figure.suptitle(title)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()
