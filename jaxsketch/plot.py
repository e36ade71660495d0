"""Pictures of measurements. Drawing needs matplotlib, which the `plot` extra installs."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from jaxsketch._base import checks
from jaxsketch._diagnostics.curve import DistortionCurve
from jaxsketch._diagnostics.styles import STYLES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["distortion"]

_TAIL = 0.025  # The chance that the true quantile lies beyond one side of its band.


def distortion(
    curves: DistortionCurve | Mapping[str, DistortionCurve],
    *,
    q: float = 0.99,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the q-quantile of the distortion against m, on logarithmic axes.

    A sketch of m rows stays below its line with probability q. The band is a 95% confidence
    interval from the order of the samples. It is left out where there are too few of them, below
    about 4/(1 − q), and then the line is likely to be too low. A NaN sample leaves a gap.

    Args:
        curves: A result of `distortion_curve`, or a dict of them by name. One named after a
            family gets that family's colour.
        q: The quantile, between 0 and 1.
        ax: The matplotlib axes to draw on; by default those of a new pyplot figure.

    Returns:
        The axes. Save them with `ax.figure.savefig`.
    """
    named = _named(curves)
    if (q := checks.nonnegative("q", q)) > 1:
        raise ValueError(f"q must lie in [0, 1], got q={q}. Use 0.95 for 95%.")
    ax = _new_axes() if ax is None else ax
    heights = np.concatenate([_draw(ax, name, curve, q) for name, curve in named.items()])
    ax.set_xscale("log")
    if (heights > 0).any():
        ax.set_yscale("log")
    ax.set(xlabel="sketch size m", ylabel=f"distortion, {100 * q:g}% quantile")
    for axis in (ax.xaxis, ax.yaxis):
        _plain_ticks(axis, *axis.get_view_interval())
    ax.grid(True, which="both", alpha=0.25)
    if any(named):
        ax.legend()
    return ax


def _named(curves: Any) -> dict[str, DistortionCurve]:
    named = curves if isinstance(curves, Mapping) else {"": curves}
    if not named:
        raise ValueError("curves is empty. Pass at least one result of jsk.distortion_curve.")
    for curve in named.values():
        if not isinstance(curve, DistortionCurve):
            raise TypeError(
                "curves must be a result of jsk.distortion_curve, or a dict of them by name; got "
                f"{type(curve).__name__}."
            )
    return {str(name): curve for name, curve in named.items()}


def _new_axes() -> "Axes":
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "jaxsketch.plot needs matplotlib. Install it, or jaxsketch with its `plot` extra."
        ) from error
    return pyplot.subplots(layout="constrained")[1]


def _draw(ax: "Axes", name: str, curve: DistortionCurve, q: float) -> np.ndarray:
    order = np.argsort(np.asarray(curve.ms))
    ms, samples = np.asarray(curve.ms)[order], np.sort(np.asarray(curve.samples, float)[order])
    colour, marker = STYLES.get(name, (None, "o"))
    heights = np.quantile(samples, q, axis=1)
    (line,) = ax.plot(ms, heights, color=colour, marker=marker, markersize=4.5, label=name or None)
    ax.update_datalim(np.column_stack([ms, ms]), updatey=False)  # The sizes with a gap count too.

    # The true quantile lies below sample k if at most k samples do, which is a binomial event.
    trials = samples.shape[1]
    below = special.bdtr(np.arange(trials), trials, q)
    lows, highs = np.flatnonzero(below <= _TAIL), np.flatnonzero(below >= 1 - _TAIL)
    if lows.size and highs.size:
        band = np.where(np.isnan(heights), np.nan, samples[:, [lows[-1], highs[0]]].T)
        ax.fill_between(ms, band[0], band[1], color=line.get_color(), alpha=0.15, linewidth=0)
    return heights


def _plain_ticks(axis: Any, low: float, high: float) -> None:
    """Over a short logarithmic range, label 1, 2, 5, 10, … instead of a single power of ten."""
    from matplotlib import ticker

    if axis.get_scale() == "log" and high < 500 * low:
        wide = high > 4 * low
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)) if wide else ticker.AutoLocator())
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(ticker.NullFormatter())
