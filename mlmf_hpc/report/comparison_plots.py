"""Plots of a comparison: what each option is worth, and who is better or worse off."""

from collections.abc import Iterator

import numpy as np
from matplotlib.ticker import FuncFormatter, MaxNLocator

from mlmf_hpc.analysis.comparing.documents import Comparisons
from mlmf_hpc.analysis.difference_layers import SIGN
from mlmf_hpc.analysis.maps import Maps
from mlmf_hpc.arrays import Array
from mlmf_hpc.formatting import in_words
from mlmf_hpc.report.comparison_tables import when
from mlmf_hpc.report.drawing import Plot, label, panels
from mlmf_hpc.report.map_plots import MapSheet

# Rankings that are drawn, so that each panel stays readable.
_MOST_PANELS = 6
# Blue for lower and red for higher, which readers who are colour-blind can tell apart.
_LOWER = ["#2166ac", "#4393c3", "#92c5de"]
_HIGHER = ["#f4a582", "#d6604d", "#b2182b"]
_UNSURE = "#f2e394"
# A difference under this share of a large one is left clear, since it is mostly a solver's rounding.
_NEGLIGIBLE = 0.01


def net_benefits(compared: Comparisons) -> Plot:
    rankings = compared.rankings[:_MOST_PANELS]
    figure, axes = panels(len(rankings), across=2, height=1.0 + 0.3 * len(rankings[0].options))
    what = "Net benefit" if compared.has_costs else "Benefit"
    for ax, ranking in zip(axes, rankings, strict=True):
        standings = ranking.options[::-1]
        values = np.array([standing.net_benefit.value for standing in standings], float)
        ends = np.array([standing.net_benefit.ci95 for standing in standings], float)
        ax.axvline(0, color="black", linewidth=0.8)
        ax.errorbar(values, range(len(values)), xerr=np.abs(ends.T - values), fmt="o", capsize=3)
        ax.set_yticks(range(len(values)), [label(standing.option) for standing in standings])
        ax.set(xlabel=label(what, compared.units), title=label(when(ranking)), ylim=(-0.6, len(values) - 0.4))
        ax.xaxis.set_major_locator(MaxNLocator(5))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: in_words(value)))
    caption = f"Present values against {compared.comparisons[0].baseline}, with their 95% intervals."
    return Plot("net-benefits", f"{what} of each option", caption, figure)


def difference_maps(maps: Maps, name: str, which: str) -> Iterator[Plot]:
    """Of the longest return period, if there is one that the runs support, and otherwise of the mean."""
    layers = maps.flat()
    what = f"Mean {maps.output.name}"
    values = layers["mean"]
    signs = layers["mean" + SIGN]
    if maps.periods and np.isfinite(layers["return_level"][-1]).any():
        what = f"{maps.periods[-1]:,.10g}-year {maps.output.name}"
        values = layers["return_level"][-1]
        signs = layers["return_level" + SIGN][-1]
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not sizes.size:
        return
    large = float(np.quantile(sizes, 0.99))
    edges = [float(f"{share * large:.1g}") for share in (_NEGLIGIBLE, 0.15, 0.5)]
    classes = _classes(values, signs, edges)
    least, middle, most = (f"{edge:g}" for edge in edges)
    spans = [f"{least} to {middle}", f"{middle} to {most}", f"over {most}"]
    names = [*(f"{span} lower" for span in spans[::-1]), "Cannot tell", *(f"{span} higher" for span in spans)]
    legend = label(what, maps.output.units)
    figure = MapSheet(maps.grid).draw(
        classes, (np.arange(8) - 0.5).tolist(), [*_LOWER, _UNSURE, *_HIGHER], legend, names
    )
    figure.axes[0].set_title(label(which))
    caption = (
        "Blue is surely lower and red surely higher: the 95% interval of the difference leaves out 0. In yellow the "
        f"runs cannot tell. Where there is no colour, the estimated difference is under {least}."
    )
    yield Plot(name, f"{what}: {which}", caption, figure, is_picture=True)


def _classes(values: Array, signs: Array, edges: list[float]) -> Array:
    """From 0 for much lower, by 3 where the runs cannot tell, to 6 for much higher."""
    steps = np.digitize(np.abs(values), edges)
    return np.where(steps > 0, 3 + signs * steps, np.nan)
