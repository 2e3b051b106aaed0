"""Pictures of a field: maps over shaded terrain, and series with their bands."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, LightSource, ListedColormap
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Transform, offset_copy
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from scipy import ndimage

from mlmf_hpc.arrays import Array
from mlmf_hpc.fields.grid import Grid, coordinate_system
from mlmf_hpc.report.drawing import NotebookFigure, Plot, label, panels

# Along a map's longer side: sharp on a page, while a dozen maps stay within a few megabytes.
PIXELS = 1100
# The classes of a map of chances. Below the first, the terrain shows.
CHANCES = (0.002, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 0.75, 0.95, 1.0)
# Open water is greener and greyer than any depth, which is blue.
WATER = "#b7cdc9"
# Its edge is a darker shade of the same.
SHORE = "#4d6663"
# The steepest tenth of the terrain is shaded as a slope of this much, since a coast is too flat to cast real shadows.
_SHADED_SLOPE = 0.5
# Along a great circle, on a sphere of radius 6,371 km.
_METRES_IN_A_DEGREE = 111_195
# As wide as a figure of several panels.
_WIDTH_INCHES = 9.0
# A taller map is drawn narrower instead.
_MOST_HEIGHT_INCHES = 8.0
# A map whose sides differ by this factor or more is stretched to fill its figure.
_MOST_ELONGATION = 8
# Active cells that are looked at to find a map's extent. It bounds the time on a large grid.
_MOST_CELLS_FOR_EXTENT = 200_000


def _below(ax: Axes) -> Transform:
    """The axes' coordinates, moved down past the ticks' labels, where a legend hides nothing of the map."""
    return offset_copy(ax.transAxes, ax.figure.figure, y=-21, units="points")


def _extent(grid: Grid, placed: Grid) -> tuple[float, float, float, float]:
    """The west, east, south and north edges of what is drawn, in the grid's coordinates."""
    (west, south), (east, north) = placed.bounds
    if grid.active is not None and grid.affine:
        # Leave out the empty margins, which are wide around a rotated grid.
        cells = np.flatnonzero(grid.active)
        centres = grid.centres(cells[:: len(cells) // _MOST_CELLS_FOR_EXTENT + 1])
        margin = 0.03 * np.ptp(centres, axis=0).max() + math.sqrt(grid.sizes(cells[:1])[0])
        west, south = np.maximum(centres.min(axis=0) - margin, (west, south))
        east, north = np.minimum(centres.max(axis=0) + margin, (east, north))
    return west, east, south, north


class _Projection(NamedTuple):
    """What a grid's coordinates mean."""

    name: str | None
    x_label: str
    y_label: str
    metres_per_x: float = 1.0
    x_over_y: float = 1.0  # the length of a unit of x over that of a unit of y


def _projection(grid: Grid, middle_y: float) -> _Projection:
    if not grid.crs:
        return _Projection(None, "x", "y", grid.coordinate_unit or 1.0)
    system = coordinate_system(grid.crs)
    if system.is_geographic:
        cosine = math.cos(math.radians(middle_y))
        return _Projection(system.name, "Longitude", "Latitude", _METRES_IN_A_DEGREE * cosine, x_over_y=cosine)
    axis = system.axis_info[0]
    unit = axis.unit_name.replace("metre", "m")
    return _Projection(system.name, f"Easting ({unit})", f"Northing ({unit})", axis.unit_conversion_factor)


def _pixel_centres(low: float, high: float, count: int) -> Array:
    return low + (np.arange(count) + 0.5) * (high - low) / count


class MapSheet:
    """A grid as seen from above with north up, ready to draw maps on."""

    def __init__(self, grid: Grid, water: Array | None = None) -> None:
        """`water` marks the cells that are drawn as open water, whatever their values."""
        self._grid = grid
        placed = grid.placed()
        self.extent = _extent(grid, placed)
        west, east, south, north = self.extent
        self._projection = _projection(grid, (south + north) / 2)
        self.system = self._projection.name
        middle = np.array([[west + east, south + north]]) / 2
        self._ground_metres_per_x = self._projection.metres_per_x / math.sqrt(grid.areal_scale(middle)[0])
        # The height and the width, both in units of y.
        self._sides = np.maximum([north - south, (east - west) * self._projection.x_over_y], 1e-12)
        rows, columns = np.maximum(np.rint(PIXELS * self._sides / self._sides.max()), 2).astype(int)
        x, y = np.meshgrid(_pixel_centres(west, east, columns), _pixel_centres(south, north, rows))
        points = np.stack([x, y], axis=-1).reshape(-1, 2)
        self._cells = placed.locate(points).reshape(rows, columns)
        self._water = np.zeros(self._cells.shape, bool)
        if water is not None:
            self._water = self._pixels(water) > 0

    def _pixels(self, values: Array) -> Array:
        return np.where(self._cells >= 0, np.ravel(values)[self._cells], np.nan)

    @cached_property
    def _terrain(self) -> Array | None:
        """The brightness of each pixel in a hillshade that is lit from the north-west, if the grid has a bed."""
        if self._grid.bed is None:
            return None
        bed = self._pixels(self._grid.bed)
        known = np.isfinite(bed)
        if not known.any():
            return None
        # Smoothing over half a cell turns the cells' steps into slopes.
        blur = math.sqrt(known.sum() / self._grid.size) / 2
        share_known = np.maximum(ndimage.gaussian_filter(known.astype(float), blur), 1e-9)
        bed = ndimage.gaussian_filter(np.where(known, bed, 0), blur) / share_known
        land = known & ~self._water
        if not land.any():
            land = known
        slopes = np.hypot(*np.gradient(bed))
        steep = np.quantile(slopes[land], 0.9)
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
        west, east, south, north = self.extent
        longest = (east - west) * self._ground_metres_per_x / 4
        round_lengths = np.array([1, 2, 5]) * 10.0 ** math.floor(math.log10(longest))
        metres = max(length for length in round_lengths if length <= longest)
        text = f"{metres / 1000:g} km" if metres >= 1000 else f"{metres:g} m"
        thickness = (north - south) / 150
        look = {"pad": 0, "borderpad": 0, "sep": 3, "size_vertical": thickness, "frameon": False}
        bar = AnchoredSizeBar(ax.transData, metres / self._ground_metres_per_x, text, "upper right", **look)
        bar.set_bbox_to_anchor((1, 0), _below(ax))
        ax.add_artist(bar)

    def draw(
        self,
        values: Array,
        classes: Sequence[float],
        colours: str | Sequence[str],
        legend: str,
        ticks: Sequence[str] = (),
    ) -> Figure:
        """Values below the first of `classes` are left clear. `ticks` name the classes' edges, or the classes.

        `colours` is the name of a colour map, or has a colour for each class.
        """
        height = min(max(0.82 * _WIDTH_INCHES * self._sides[0] / self._sides[1], 2.0), _MOST_HEIGHT_INCHES)
        figure = NotebookFigure(figsize=(_WIDTH_INCHES, height + 0.7), layout="compressed")
        ax = figure.add_subplot()
        if self._terrain is not None:
            self._show(ax, self._terrain, cmap="gray", vmin=-0.9, vmax=1.0)
        self._show(ax, np.where(self._water, 1.0, np.nan), cmap=ListedColormap([WATER]))
        pixels = self._pixels(values)
        hidden = self._water | ~(pixels >= classes[0])
        if isinstance(colours, str):
            colours = colormaps[colours](np.linspace(0.2, 0.95, len(classes) - 1)).tolist()
        palette = ListedColormap(list(colours))
        norm = BoundaryNorm(classes, palette.N, clip=True)
        image = self._show(ax, np.ma.masked_where(hidden, pixels), cmap=palette, norm=norm, alpha=0.88)
        extend = "max" if (pixels[~hidden] > classes[-1]).any() else "neither"
        bar = figure.colorbar(image, label=legend, shrink=0.85, aspect=22, extend=extend)
        places = np.convolve(classes, [0.5, 0.5], "valid") if len(ticks) == len(classes) - 1 else classes
        bar.set_ticks(list(places), labels=list(ticks) or [f"{value:.3g}" for value in classes])
        if self._water.any():
            self._draw_shore(ax)
        self._label_axes(ax)
        return figure

    def _show(self, ax: Axes, pixels: Array, **look: Any) -> AxesImage:
        if self._sides.max() < _MOST_ELONGATION * self._sides.min():
            look["aspect"] = 1 / self._projection.x_over_y
        else:
            look["aspect"] = "auto"
        return ax.imshow(pixels, interpolation="nearest", extent=self.extent, origin="lower", **look)

    def _draw_shore(self, ax: Axes) -> None:
        self._show(ax, np.where(self._shore, 1.0, np.nan), cmap=ListedColormap([SHORE]))
        key = Patch(facecolor=WATER, edgecolor=SHORE, linewidth=0.6, label="Open water")
        legend = ax.legend(handles=[key], loc="upper left", borderaxespad=0)
        legend.set_bbox_to_anchor((0, 0), _below(ax))

    def _label_axes(self, ax: Axes) -> None:
        if self._grid.is_bare:
            ax.set(xlabel="Column", ylabel="Row")
        else:
            self._scale_bar(ax)
            ax.set(xlabel=self._projection.x_label, ylabel=self._projection.y_label)
        ax.ticklabel_format(style="plain", useOffset=False)
        ax.locator_params(nbins=6)
        ax.tick_params(labelsize=8)
        ax.grid(False)


def classes_of(values: Array, least: float | None = None) -> list[float]:
    """Round classes up to the 99th percentile. With `least`, the first begins there and lower values get none."""
    shown = values[np.isfinite(values)]
    if least is not None:
        shown = shown[shown > least]
    if shown.size:
        low = float(shown.min())
        high = float(np.quantile(shown, 0.99))
    else:
        low = least or 0.0
        high = low + 1.0
    if high <= low:
        high += 1
    locator = MaxNLocator(8, steps=[1, 2, 2.5, 5, 10])
    if least is None:
        return [float(edge) for edge in locator.tick_values(low, high)]
    return [least, *(float(edge) for edge in locator.tick_values(0, high) if edge > least)]


def _series_panel(grid: Grid, title: str, units: str | None) -> tuple[Figure, Axes, Array]:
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
    figure, ax, x = _series_panel(grid, title, units)
    ax.plot(x, values, color="C0")
    return Plot(name, title, "In the one sample that was run.", figure)


def series(name: str, grid: Grid, layers: dict[str, Array], title: str, units: str | None) -> Plot:
    """`layers` has the quantiles at 0.05 and 0.95."""
    figure, ax, x = _series_panel(grid, title, units)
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
    caption = "The dark band is the sampling error of the mean."
    if has_band:
        caption = f"The pale band lies between the 5% and 95% quantiles at each point. {caption}"
    return Plot(name, title, caption, figure)
