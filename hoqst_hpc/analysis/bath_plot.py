"""Figures of baths."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hoqst_hpc.analysis.figures import by_label, panels
from hoqst_hpc.analysis.labels import plain
from hoqst_hpc.baths.base import Bath
from hoqst_hpc.baths.fluctuators import Fluctuators
from hoqst_hpc.errors import InputError
from hoqst_hpc.units import TWO_PI

_PROBES = np.geomspace(1e-6, 1e6, 1201)
_VISIBLE = 0.01
_POINTS = 601

# Titles and axis labels. In the polaron frame the energy is in the coupling, not in the bath.
_LABORATORY = (
    ("spectrum", "γ (1/ns)"),
    ("Lamb shift", "S (rad/ns)"),
    ("correlation function", "C (1/ns²)"),
)
_POLARON = (
    ("spectrum, polaron frame", "γ (ns)"),
    ("Lamb shift, polaron frame", "S (ns)"),
    ("correlation, polaron frame", "K / 2"),
)

AnyBath = Bath | Fluctuators


def plot_bath(
    baths: AnyBath | Sequence[AnyBath] | Mapping[str, AnyBath], *, figure: Figure | None = None
) -> Figure:
    """Draw the spectrum γ, the Lamb shift S and the correlation function C of one or more baths.

    A mapping's keys go into the legend. A bath that exists only in the polaron frame is drawn in
    that frame, and a correlated one by the mean of its diagonal. For `Fluctuators` the figure is
    their spectrum, on logarithmic axes. Without `figure`, a new pyplot figure is made.
    """
    labelled = by_label(baths, "bath")
    for bath in labelled.values():
        if not isinstance(bath, Bath | Fluctuators):
            raise InputError(f"expected a bath or Fluctuators, got {bath!r:.80}.", "baths")
    quantum = {label: bath for label, bath in labelled.items() if isinstance(bath, Bath)}
    classical = {label: bath for label, bath in labelled.items() if label not in quantum}
    laboratory = {label: bath for label, bath in quantum.items() if not bath.polaron_only}
    polaron = {label: bath.polaron().x for label, bath in quantum.items() if bath.polaron_only}
    frames = [row for row in [(laboratory, _LABORATORY), (polaron, _POLARON)] if row[0]]
    figure, axes = panels(3 * len(frames) + bool(classical), figure, size=(4.2, 3.4))
    for row, (members, labels) in enumerate(frames):
        _draw_quantum(axes[3 * row : 3 * row + 3], members, labels)
    if classical:
        _draw_fluctuators(axes[-1], classical)
    for panel in axes:
        panel.grid(alpha=0.25)
        if panel.get_legend_handles_labels()[0]:
            panel.legend(fontsize="small")
    return figure


def _scalar(bath: Bath, values: np.ndarray) -> np.ndarray:
    return np.trace(values, axis1=-2, axis2=-1) / bath.size if bath.size else values


def _visible(probes: np.ndarray, values: np.ndarray) -> np.ndarray:
    return probes[np.abs(values) >= _VISIBLE * np.abs(values).max()]


def _draw_quantum(
    axes: Sequence[Axes], baths: Mapping[str, Bath], labels: Sequence[tuple[str, str]]
) -> None:
    both = np.concatenate([-_PROBES[::-1], _PROBES])
    alive = np.concatenate([_visible(both, _scalar(b, b.spectrum(both))) for b in baths.values()])
    low, high = min(alive.min(), -0.2 * alive.max()), max(alive.max(), -0.2 * alive.min())
    # A narrow line would fall between evenly spaced points.
    omega = np.union1d(np.linspace(low, high, _POINTS), both[(both > low) & (both < high)])
    lasting = max(
        _visible(_PROBES, _scalar(bath, bath.correlation(_PROBES))).max() for bath in baths.values()
    )
    t = np.union1d(np.linspace(0, lasting, _POINTS), _PROBES[lasting > _PROBES])
    for index, (label, bath) in enumerate(baths.items()):
        colour = f"C{index}"
        spectrum = _scalar(bath, bath.spectrum(omega)).real
        axes[0].plot(omega / TWO_PI, spectrum, colour, label=plain(label))
        axes[1].plot(omega / TWO_PI, _scalar(bath, bath.lamb_shift(omega)).real, colour)
        correlation = _scalar(bath, bath.correlation(t))
        axes[2].plot(t, correlation.real, colour, label="" if index else "real")
        axes[2].plot(t, correlation.imag, colour + "--", label="" if index else "imaginary")
    for panel, (title, label) in zip(axes, labels, strict=True):
        panel.set(title=title, xlabel="t (ns)" if panel is axes[2] else "ω/2π (GHz)", ylabel=label)


def _draw_fluctuators(axes: Axes, sources: Mapping[str, Fluctuators]) -> None:
    rates = [rate for source in sources.values() for rate in source.rates if rate > 0]
    if not rates:
        raise InputError("fluctuators that never flip have no spectrum to draw.", "baths")
    omega = np.geomspace(min(rates) / 10, 40 * max(rates), _POINTS)
    for label, source in sources.items():
        axes.loglog(omega / TWO_PI, source.spectrum(omega), label=plain(label))
    axes.set(xlabel="ω/2π (GHz)", ylabel="S (amplitude² ns)", title="fluctuators' spectrum")
