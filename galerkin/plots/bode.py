"""The Bode plot."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from galerkin.plots.canvas import canvas


def draw_bode(frequencies: np.ndarray, responses: Mapping[str, np.ndarray], ax: Any) -> Any:
    """Draw the gain of each response, and its phase unless all are real gains. NaN leaves a gap."""
    with_phase = any(map(np.iscomplexobj, responses.values()))
    figure, axes = canvas(1 + with_phase, ax, columns=1)
    for label, response in responses.items():
        axes[0].semilogx(
            frequencies, 20 * np.log10(np.where(response == 0, np.nan, abs(response))), label=label
        )
        if with_phase:
            known, phase = ~np.isnan(response), np.full(len(response), np.nan)
            phase[known] = np.degrees(np.unwrap(np.angle(response[known])))
            axes[1].semilogx(frequencies, phase, label=label)
    for axis, quantity in zip(axes, ("gain (dB)", "phase (degrees)"), strict=False):
        axis.set(ylabel=quantity, xlim=(frequencies[0], frequencies[-1]))
        axis.grid(which="both", alpha=0.3)
    axes[-1].set_xlabel("angular frequency")
    axes[0].legend()
    return figure
