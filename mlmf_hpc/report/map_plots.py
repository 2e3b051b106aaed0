"""Pictures of a field: maps over shaded terrain, and series with their bands."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, LightSource, ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Transform, offset_copy
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from scipy import ndimage

from mlmf_hpc.arrays import Array
from mlmf_hpc.fields.grid import Grid, coordinate_system
from mlmf_hpc.report.drawing import Plot, Shown, label, panels

# Along a map's longer side. A judgement: sharp on a page, and a dozen maps stay within a few megabytes.
PIXELS = 1100
# The classes of a map of chances. Below the first, the terrain shows.
CHANCES = (0.002, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 0.75, 0.95, 1.0)
# Greener and greyer than any depth, which is blue.
WATER, SHORE = "#b7cdc9", "#4d6663"
# The steepest tenth of the terrain is shaded as a slope of this much, since a coast is too flat to cast real shadows.
_SHADED_SLOPE = 0.5
_METRES_IN_A_DEGREE = 111_195
_WIDTH_INCHES, _MOST_HEIGHT_INCHES = 9.0, 8.0


def _below(ax: Axes) -> Transform:
    """The axes' coordinates, moved down past the ticks' labels, where a legend hides nothing of the map."""
    return offset_copy(ax.transAxes, ax.figure.figure, y=-21, units="points")


class Sheet:
    """A grid as seen from above with north up, ready to draw maps on."""

    def __init__(self, grid: Grid, water: Array | None = None) -> None:
        """`water` marks the cells that are drawn as open water, whatever their values."""
        self._grid = grid
        placed = grid.placed()
        (west, south), (east, north) = placed.bounds
        if grid.active is not None and grid.affine:
            # Leave out the empty margins, which are wide around a rotated grid.
            cells = np.flatnonzero(grid.active)
            seen = grid.centres(cells[:: len(cells) // 200_000 + 1])
            margin = 0.03 * np.ptp(seen, axis=0).max() + math.sqrt(grid.sizes(cells[:1])[0])
            west, south = np.maximum(seen.min(axis=0) - margin, (west, south))
            east, north = np.minimum(seen.max(axis=0) + margin, (east, north))
        system = coordinate_system(grid.crs) if grid.crs else None
        self._in_degrees = bool(system and system.is_geographic)
        self._squeeze = math.cos(math.radians((south + north) / 2)) if self._in_degrees else 1.0
        self._metres = _METRES_IN_A_DEGREE * self._squeeze if self._in_degrees else 1.0
        self._metres *= system.axis_info[0].unit_conversion_factor if system and not self._in_degrees else 1.0
        self._metres /= math.sqrt(grid.areal_scale(np.array([[west + east, south + north]]) / 2)[0])
        self._axes = ("Longitude", "Latitude") if self._in_degrees else ("x", "y")
        if system and not self._in_degrees:
            unit = system.axis_info[0].unit_name.replace("metre", "m")
            self._axes = f"Easting ({unit})", f"Northing ({unit})"
        self.extent = (west, east, south, north)
        self.system = system.name if system else None
        self._sides = np.maximum([north - south, (east - west) * self._squeeze], 1e-12)
        rows, columns = np.maximum(np.rint(PIXELS * self._sides / self._sides.max()), 2).astype(int)
        x, y = (
            low + (np.arange(n) + 0.5) * (high - low) / n
            for low, high, n in ((west, east, columns), (south, north, rows))
        )
        self._cells = placed.locate(np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)).reshape(rows, columns)
        self._water = np.zeros(self._cells.shape, bool) if water is None else self._pixels(water) > 0

    def _pixels(self, values: Array) -> Array:
        return np.where(self._cells >= 0, np.ravel(values)[self._cells], np.nan)

    @cached_property
    def _terrain(self) -> Array | None:
        if self._grid.bed is None or not (known := np.isfinite(bed := self._pixels(self._grid.bed))).any():
            return None
        # Smoothing over half a cell turns the cells' steps into slopes.
        blur = math.sqrt(known.sum() / self._grid.size) / 2
        bed = ndimage.gaussian_filter(np.where(known, bed, 0), blur) / np.maximum(
            ndimage.gaussian_filter(1.0 * known, blur), 1e-9
        )
        steep = np.quantile(
            np.hypot(*np.gradient(bed))[known & ~self._water if (known & ~self._water).any() else known], 0.9
        )
        down, across = np.gradient(bed * _SHADED_SLOPE / (steep or 1))
        normals = np.dstack([-across, -down, np.ones_like(bed)])
        light = normals @ LightSource(315, 45).direction / np.linalg.norm(normals, axis=2)
        return np.where(known, light, np.nan)

    @cached_property
    def _shore(self) -> Array:
        """The pixels of water that lie beside land."""
        land = (self._cells >= 0) & ~self._water
        if self._grid.active is not None:
            land &= self._grid.active[self._cells]
        return self._water & ndimage.binary_dilation(land, iterations=2)

    def _scale_bar(self, ax: Axes) -> None:
        most = (self.extent[1] - self.extent[0]) * self._metres / 4
        length = max(step for step in np.array([1, 2, 5]) * 10.0 ** math.floor(math.log10(most)) if step <= most)
        text = f"{length / 1000:g} km" if length >= 1000 else f"{length:g} m"
        thickness = (self.extent[3] - self.extent[2]) / 150
        look = {"pad": 0, "borderpad": 0, "sep": 3, "size_vertical": thickness, "frameon": False}
        bar = AnchoredSizeBar(ax.transData, length / self._metres, text, "upper right", **look)
        bar.set_bbox_to_anchor((1, 0), _below(ax))
        ax.add_artist(bar)

    def draw(
        self, values: Array, classes: Sequence[float], colours: str, legend: str, ticks: Sequence[str] = ()
    ) -> Figure:
        """Values below the first of `classes` are left clear."""
        height = min(max(0.82 * _WIDTH_INCHES * self._sides[0] / self._sides[1], 2.0), _MOST_HEIGHT_INCHES)
        figure = Shown(figsize=(_WIDTH_INCHES, height + 0.7), layout="compressed")
        ax = figure.add_subplot()
        is_squat = self._sides.max() < 8 * self._sides.min()
        placing = {"extent": self.extent, "origin": "lower", "aspect": 1 / self._squeeze if is_squat else "auto"}

        def show(image: Array, **look: object) -> object:
            return ax.imshow(image, interpolation="nearest", **placing, **look)  # type: ignore[arg-type]

        if self._terrain is not None:
            show(self._terrain, cmap="gray", vmin=-0.9, vmax=1.0)
        pixels = self._pixels(values)
        show(np.where(self._water, 1.0, np.nan), cmap=ListedColormap([WATER]))
        palette = ListedColormap(colormaps[colours](np.linspace(0.2, 0.95, len(classes) - 1)))
        hidden = self._water | ~(pixels >= classes[0])
        image = show(
            np.ma.masked_where(hidden, pixels),
            cmap=palette,
            norm=BoundaryNorm(classes, palette.N, clip=True),
            alpha=0.88,
        )
        extend = "max" if (pixels[~hidden] > classes[-1]).any() else "neither"
        bar = figure.colorbar(image, label=legend, shrink=0.85, aspect=22, extend=extend)  # type: ignore[arg-type]
        bar.set_ticks(list(classes), labels=list(ticks) or [f"{value:.3g}" for value in classes])
        if self._water.any():
            show(np.where(self._shore, 1.0, np.nan), cmap=ListedColormap([SHORE]))
            key = Patch(facecolor=WATER, edgecolor=SHORE, linewidth=0.6, label="Open water")
            ax.legend(handles=[key], loc="upper left", borderaxespad=0).set_bbox_to_anchor((0, 0), _below(ax))
        if self._grid.is_bare:
            ax.set(xlabel="Column", ylabel="Row")
        else:
            self._scale_bar(ax)
            ax.set(xlabel=self._axes[0], ylabel=self._axes[1])
        ax.ticklabel_format(style="plain", useOffset=False)
        ax.locator_params(nbins=6)
        ax.tick_params(labelsize=8)
        ax.grid(False)
        return figure


def classes_of(values: Array, least: float | None = None) -> list[float]:
    """Round classes up to the 99th percentile. With `least`, the first begins there and lower values get none."""
    shown = values[np.isfinite(values) & (values > (-np.inf if least is None else least))]
    low, high = (
        (float(shown.min()), float(np.quantile(shown, 0.99))) if shown.size else (least or 0.0, (least or 0) + 1.0)
    )
    steps = MaxNLocator(8, steps=[1, 2, 2.5, 5, 10]).tick_values(low if least is None else 0, high + (high <= low))
    return list(map(float, steps)) if least is None else [least, *(float(step) for step in steps if step > least)]


def _along(grid: Grid, title: str, units: str | None) -> tuple[Figure, Axes, Array]:
    """A labelled panel for a series, and the positions of its points."""
    figure, [ax] = panels(1, height=3)
    figure.set_figwidth(_WIDTH_INCHES)
    x = np.arange(grid.size) if grid.axis is None else grid.axis
    axis_units = grid.axis_units
    if axis_units and axis_units.startswith("seconds since"):
        x = x / 3600
        axis_units = axis_units.replace("seconds", "hours", 1)
    axis_name = grid.axis_name or "Position in the array"
    ax.set(xlabel=label(axis_name.capitalize(), axis_units), ylabel=label(title, units))
    ax.margins(x=0)
    return figure, ax, x


def one_series(name: str, grid: Grid, values: Array, title: str, units: str | None) -> Plot:
    figure, ax, x = _along(grid, title, units)
    ax.plot(x, values, color="C0")
    return Plot(name, title, "In the one sample that was run.", figure)


def series(name: str, grid: Grid, layers: dict[str, Array], title: str, units: str | None) -> Plot:
    """`layers` has the quantiles at 0.05 and 0.95."""
    figure, ax, x = _along(grid, title, units)
    has_band = np.isfinite(layers["quantile"]).any()
    if has_band:
        ax.fill_between(x, *layers["quantile"][[0, -1]], color="C0", alpha=0.15, linewidth=0, label="9 in 10 events")
    ax.fill_between(
        x,
        layers["mean_low"],
        layers["mean_high"],
        color="C0",
        alpha=0.45,
        linewidth=0,
        label="95% interval of the mean",
    )
    ax.plot(x, layers["mean"], color="C0", label="Mean")
    ax.legend()
    caption = "The pale band lies between the 5% and 95% quantiles at each point. " * bool(has_band)
    return Plot(name, title, caption + "The dark band is the sampling error of the mean.", figure)
