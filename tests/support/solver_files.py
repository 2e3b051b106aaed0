"""Small result files in each solver's format, all of one known flood.

A beach rises from 0 to 2 m along 100 m. The sea rises evenly from 0.21 to 1.21 m in an hour, and falls back in another.
All water moves at 0.5 m/s. An L-shaped mesh covers the beach, but for its north-western corner.
"""

import struct
from typing import NamedTuple

import h5py
import numpy as np
import xarray

WEST, SOUTH = 500_000.0, 5_800_000.0
CRS = "EPSG:32631"
TIMES = np.arange(25) * 300.0
SEA = 1.21 - np.abs(TIMES - 3600) / 3600
U, V = 0.3, -0.4
FOOT = 0.3048
AREA = 100 * 60 - 40 * 20
IN_THE_CORNER = (WEST + 20, SOUTH + 50)


def bed_at(points):
    return (np.asarray(points)[..., 0] - WEST) / 50


def truth(quantity, points):
    """In closed form."""
    bed = bed_at(points)
    depth = np.maximum(1.21 - bed, 0)
    arrival = np.clip((bed + 0.005 - 0.21) * 3600, 0, 3600)
    return {
        "max_depth": depth,
        "max_level": bed + depth,
        "level": np.maximum(bed, 0.21),
        "max_speed": 0.5 * (depth > 0),
        "max_depth_speed": 0.5 * depth,
        "arrival_time": np.where(depth > 0, arrival, 7200),
        "duration": 2 * (3600 - arrival),
    }[quantity]


def is_on_the_mesh(points):
    x = points[..., 0] - WEST
    y = points[..., 1] - SOUTH
    return (x > 0) & (x < 100) & (y > 0) & (y < 60) & ~((x < 40) & (y > 40))


class Beach(NamedTuple):
    nodes: np.ndarray
    faces: np.ndarray  # with -1 where a face has no more corners

    @property
    def centres(self):
        is_corner = (self.faces >= 0)[..., None]
        return (self.nodes[self.faces] * is_corner).sum(axis=1) / is_corner.sum(axis=1)


def beach(side=10, shapes="triangles"):
    """`shapes` may also be "squares", or "mixed"."""
    x, y = np.meshgrid(np.arange(0, 101, side), np.arange(0, 61, side))
    nodes = np.column_stack([WEST + x.ravel(), SOUTH + y.ravel()])
    numbers = np.arange(x.size).reshape(x.shape)
    squares = np.stack([numbers[:-1, :-1], numbers[:-1, 1:], numbers[1:, 1:], numbers[1:, :-1]], axis=-1).reshape(-1, 4)
    squares = squares[is_on_the_mesh(nodes[squares].mean(axis=1))]
    used, faces = np.unique(squares, return_inverse=True)
    squares = faces.reshape(-1, 4)
    whole = {"triangles": 0, "mixed": len(squares) // 2, "squares": len(squares)}[shapes]
    triangles = np.vstack([squares[whole:, [0, 1, 2]], squares[whole:, [0, 2, 3]]])
    if not whole:
        return Beach(nodes[used], triangles)
    return Beach(nodes[used], np.vstack([squares[:whole], np.pad(triangles, [(0, 0), (0, 1)], constant_values=-1)]))


class Flood(NamedTuple):
    """At some points. All but the bed have a row for each time. Where dry, the level is the bed's."""

    bed: np.ndarray
    level: np.ndarray
    depth: np.ndarray
    u: np.ndarray
    v: np.ndarray


def flood_at(points):
    bed = bed_at(points)
    depth = np.maximum(SEA[:, None] - bed, 0)
    return Flood(bed, bed + depth, depth, U * (depth > 0), V * (depth > 0))


def save(path, variables, attributes=(), engine="h5netcdf"):
    """As they are given: xarray is to add no fill values."""
    dataset = xarray.Dataset(variables, attrs=dict(attributes))
    encoding = {name: {"_FillValue": None} for name in dataset.variables if "_FillValue" not in dataset[name].attrs}
    dataset.to_netcdf(path, engine=engine, encoding=encoding)


def named(standard_name, units="m", **more):
    return {"standard_name": standard_name, "units": units, **more}


def ugrid_variables(mesh, first=1, transposed=False):
    """A mesh under names that no solver uses, with a network of lines beside it."""
    faces = np.where(mesh.faces < 0, -999, mesh.faces + first).astype("i4")
    of_faces = {"start_index": first, "_FillValue": np.int32(-999)}
    topology = {"cf_role": "mesh_topology", "topology_dimension": 2, "face_node_connectivity": "ring"}
    return {
        "river": ((), 0, {"cf_role": "mesh_topology", "topology_dimension": 1, "node_coordinates": "s s"}),
        "s": ("n_river", [0.0, 1.0, 2.0]),
        "net": ((), 0, topology | {"node_coordinates": "north east", "face_dimension": "polygon"}),
        "ring": (("k", "polygon"), faces.T, of_faces) if transposed else (("polygon", "k"), faces, of_faces),
        "east": ("vertex", mesh.nodes[:, 0], named("projection_x_coordinate")),
        "north": ("vertex", mesh.nodes[:, 1], named("projection_y_coordinate")),
        "system": ((), 0, {"epsg": np.int32(32631), "grid_mapping_name": "Unknown projected"}),
        "time": ("time", TIMES / 60 + 1e6, {"units": "minutes since 2001-01-01"}),
    }


def delft3d(path, mesh=None, transposed=False):
    mesh = mesh or beach(shapes="mixed")
    flood = flood_at(mesh.centres)
    dims = "time", "polygon"
    water = {
        "river_level": (("time", "n_river"), np.full((len(TIMES), 3), 9.0), named("sea_surface_height")),
        "before": (dims, flood.level + 1, named("sea_surface_height", long_name="water level on previous timestep")),
        "level": (dims, flood.level, named("sea_surface_height")),
        "water": (dims, 100 * flood.depth, named("sea_floor_depth_below_sea_surface", "cm")),
        "node_bed": ("vertex", bed_at(mesh.nodes), named("altitude")),
        "bed": ("polygon", flood.bed, named("altitude")),
        "ux": (dims, flood.u, named("sea_water_x_velocity", "m s-1")),
        "uy": (dims, flood.v, named("sea_water_y_velocity", "m s-1")),
    }
    save(path, ugrid_variables(mesh, 0 if transposed else 1, transposed) | water, engine="scipy")


def schism(path):
    """It has no standard names, and a dry node keeps a level that may lie above the bed."""
    mesh = beach(shapes="mixed")
    flood = flood_at(mesh.nodes)
    node = "nSCHISM_hgrid_node"
    topology = {
        "cf_role": "mesh_topology",
        "node_coordinates": "SCHISM_hgrid_node_x SCHISM_hgrid_node_y",
        "face_node_connectivity": "SCHISM_hgrid_face_nodes",
    }
    faces = np.where(mesh.faces < 0, -1, mesh.faces + 1).astype("i4")
    variables = {
        "SCHISM_hgrid": ("one", [0], topology),
        "SCHISM_hgrid_face_nodes": (("nSCHISM_hgrid_face", "four"), faces, {"start_index": 1, "_FillValue": -1}),
        "SCHISM_hgrid_node_x": (node, mesh.nodes[:, 0], {"units": "m"}),
        "SCHISM_hgrid_node_y": (node, mesh.nodes[:, 1], {"units": "m"}),
        "time": ("time", TIMES),
        "depth": (node, -flood.bed),
        "elevation": (("time", node), np.where(flood.depth > 0, flood.level, 3.0)),
        "dryFlagNode": (("time", node), (flood.depth == 0).astype("f4")),
        "depthAverageVelX": (("time", node), flood.u),
        "depthAverageVelY": (("time", node), flood.v),
    }
    save(path, variables)


def adcirc(path, mesh=None):
    """maxele.63.nc of an older version, which has no topology variable. It calls its metres degrees."""
    mesh = mesh or beach()
    flood = flood_at(mesh.nodes)
    highest = np.where(flood.depth.any(axis=0), flood.level.max(axis=0), -99999.0)
    variables = {
        "x": ("node", mesh.nodes[:, 0], named("longitude", "degrees_east")),
        "y": ("node", mesh.nodes[:, 1], named("latitude", "degrees_north")),
        "element": (("nele", "nvertex"), (mesh.faces + 1).astype("i4"), {"start_index": 1}),
        "depth": ("node", -flood.bed, named("depth below geoid")),
        "zeta_max": ("node", highest, named("maximum_sea_surface_height_above_geoid", _FillValue=-99999.0)),
        "time_of_zeta_max": ("node", 0 * highest, named("time_of_maximum_sea_surface_height_above_geoid", "sec")),
    }
    save(path, variables, {"model": "ADCIRC", "ics": 1})


def sww(path, on_nodes=False):
    mesh = beach()
    flood = flood_at(mesh.nodes if on_nodes else mesh.centres)
    ending = "" if on_nodes else "_c"
    dims = "number_of_timesteps", "number_of_points" if on_nodes else "number_of_volumes"
    variables = {
        "x": ("number_of_points", (mesh.nodes[:, 0] - WEST).astype("f4")),
        "y": ("number_of_points", (mesh.nodes[:, 1] - SOUTH).astype("f4")),
        "volumes": (("number_of_volumes", "number_of_vertices"), mesh.faces.astype("i4")),
        "time": (dims[0], TIMES),
        f"elevation{ending}": (dims[1], flood.bed),
        f"stage{ending}": (dims, flood.level),
        f"xmomentum{ending}": (dims, flood.u * flood.depth),
        f"ymomentum{ending}": (dims, flood.v * flood.depth),
    }
    save(path, variables, {"xllcorner": WEST, "yllcorner": SOUTH, "zone": 31, "hemisphere": "northern"}, "scipy")


def selafin(path, real=">f4", french=False):
    mesh = beach()
    flood = flood_at(mesh.nodes)
    order = real[0]
    names = (
        ["VITESSE U", "VITESSE V", "HAUTEUR D'EAU", "FOND"]
        if french
        else ["VELOCITY U", "VELOCITY V", "FREE SURFACE", "BOTTOM"]
    )

    def integers(values):
        return np.array(values, f"{order}i4").tobytes()

    records = [b"A beach".ljust(72) + b"SERAFIN ", integers([4, 0])]
    records += [f"{name:16}{units:16}".encode() for name, units in zip(names, ["M/S", "M/S", "M", "M"], strict=True)]
    records += [integers([1, 0, WEST, SOUTH, 0, 0, 0, 0, 0, french]), *[integers([2020, 1, 1, 0, 0, 0])] * french]
    records += [integers([len(mesh.faces), len(mesh.nodes), 3, 1]), integers(mesh.faces + 1), integers(0 * flood.bed)]
    records += [axis.astype(real).tobytes() for axis in (mesh.nodes - [WEST, SOUTH]).T]
    for step, time in enumerate(TIMES):
        water = flood.depth if french else flood.level
        maps = time, flood.u[step], flood.v[step], water[step], flood.bed
        records += [np.array(values, real).tobytes() for values in maps]
    lengths = [struct.pack(f"{order}i", len(record)) for record in records]
    path.write_bytes(b"".join(length + record + length for length, record in zip(lengths, records, strict=True)))


HECRAS_OUTPUT = "Results/Unsteady/Output/Output Blocks/Base Output"


def hecras(path, unit=FOOT):
    """Two areas, whose order is not that of their names. Each has a ghost cell in its midst, and one at its end."""
    mesh = beach(shapes="mixed")
    halves = {"Upper": mesh.faces[:20], "Lower": mesh.faces[20:]}
    with h5py.File(path, "w") as file:
        file.attrs["File Type"] = np.bytes_("HEC-RAS Results")
        file.attrs["File Version"] = np.bytes_("HEC-RAS 6.5 February 2024")
        file.attrs["Units System"] = np.bytes_("SI Units" if unit == 1 else "US Customary")
        file["Geometry/2D Flow Areas/Attributes"] = np.array([(name,) for name in halves], [("Name", "S16")])
        file[f"{HECRAS_OUTPUT}/Unsteady Time Series/Time"] = TIMES / 86400
        file.create_group("Results/Unsteady/Summary").attrs["Solution"] = np.bytes_("Unsteady Finished Successfully")
        for name, faces in halves.items():
            _hecras_area(file, name, Beach(mesh.nodes, faces), unit)


def _hecras_area(file, name, area, unit):
    flood = flood_at(area.centres)
    ghosts = [3, len(area.faces)]
    cells = np.delete(np.arange(len(area.faces) + 2), [3, -1])
    # Each cell gets faces of its own, towards a ghost.
    edges = [
        (cell, area.nodes[start] - area.nodes[end])
        for cell, corners in enumerate(area.faces)
        for start, end in zip(corners[corners >= 0], np.roll(corners[corners >= 0], 1), strict=True)
    ]
    owners = np.array([cell for cell, _ in edges])
    along = np.array([edge for _, edge in edges])
    lengths = np.hypot(*along.T)
    normals = along[:, ::-1] * [1, -1] / lengths[:, None]

    geometry = file.create_group(f"Geometry/2D Flow Areas/{name}")
    geometry["FacePoints Coordinate"] = area.nodes / unit
    geometry["Cells FacePoint Indexes"] = np.insert(area.faces, ghosts, [0, 1, -1, -1], axis=0).astype("i4")
    geometry["Cells Minimum Elevation"] = np.insert(flood.bed / unit, ghosts, np.nan).astype("f4")
    geometry["Faces Cell Indexes"] = np.column_stack([cells[owners], np.full(len(owners), 3)]).astype("i4")
    geometry["Faces NormalUnitVector and Length"] = np.column_stack([normals, lengths / unit]).astype("f4")
    level = np.insert(flood.level / unit, ghosts, 0, axis=1).astype("f4")
    series = file.create_group(f"{HECRAS_OUTPUT}/Unsteady Time Series/2D Flow Areas/{name}")
    series["Water Surface"] = level
    series["Face Velocity"] = (flood.u[:, owners] * normals[:, 0] + flood.v[:, owners] * normals[:, 1]) / unit
    highest = [level.max(axis=0), np.full(level.shape[1], 99.0)]
    file[f"{HECRAS_OUTPUT}/Summary Output/2D Flow Areas/{name}/Maximum Water Surface"] = np.array(highest, "f4")


def pixel_centres():
    """From north to south."""
    x, y = np.meshgrid(WEST + np.arange(5, 100, 10), SOUTH + np.arange(55, 0, -10))
    return np.stack([x, y], axis=-1)


def ascii_grid(path, values):
    header = f"ncols 10\nnrows 6\nxllcorner {WEST:f}\nyllcorner {SOUTH:f}\ncellsize 10.0\nNODATA_value -9999"
    values = np.where(is_on_the_mesh(pixel_centres()), values, -9999)
    np.savetxt(path, values, "%.6f", "\t", header=header, comments="")


LISFLOOD_ENDINGS = {
    "max_depth": ".max",
    "max_level": ".mxe",
    "level": ".elev",
    "max_speed": ".maxVc",
    "arrival_time": ".inittm",
    "duration": ".totaltm",
}


def lisflood(path):
    """A file for each quantity, beside this one. Its times are in hours."""
    points = pixel_centres()
    ascii_grid(path.with_suffix(".dem"), bed_at(points))
    for quantity, ending in LISFLOOD_ENDINGS.items():
        values = truth(quantity, points) / (3600 if ending.endswith("tm") else 1)
        if ending in (".mxe", ".inittm"):
            values = np.where(truth("max_depth", points) > 0, values, -9999)
        ascii_grid(path.with_suffix(ending), values)


def cf_raster(path):
    """With x first, coordinates in km, and a coordinate system that only its parameters give."""
    points = pixel_centres().transpose(1, 0, 2)
    flood = flood_at(points.reshape(-1, 2))
    bed = np.where(is_on_the_mesh(points), bed_at(points), -999.0)
    utm = {
        "grid_mapping_name": "transverse_mercator",
        "longitude_of_central_meridian": 3.0,
        "latitude_of_projection_origin": 0.0,
        "scale_factor_at_central_meridian": 0.9996,
        "false_easting": 500000.0,
        "false_northing": 0.0,
        "semi_major_axis": 6378137.0,
        "inverse_flattening": 298.257223563,
    }
    dims = "hour", "i", "j"
    variables = {
        "hour": ("hour", TIMES / 3600, {"units": "hours since 2020-01-01"}),
        "i": ("i", points[:, 0, 0] / 1000, named("projection_x_coordinate", "km")),
        "j": ("j", points[0, :, 1] / 1000, named("projection_y_coordinate", "km")),
        "projection": ((), 0, utm),
        "ground": (dims[1:], bed, named("surface_altitude", _FillValue=-999.0)),
        "h": (dims, flood.depth.reshape(-1, 10, 6), named("flood_water_thickness", grid_mapping="projection")),
        "speed": (dims, np.hypot(flood.u, flood.v).reshape(-1, 10, 6) / FOOT, named("sea_water_speed", "ft/s")),
    }
    save(path, variables)


class Sample(NamedTuple):
    write: object
    format: str
    unit: float = 1.0  # of its coordinates, in metres
    lacks: tuple[str, ...] = ()


_NEED_RECORDS = "level", "max_speed", "max_depth_speed", "arrival_time", "duration"
SAMPLES = {
    "Delft3D FM": Sample(delft3d, "ugrid"),
    "transposed UGRID": Sample(lambda path: delft3d(path, transposed=True), "ugrid"),
    "SCHISM": Sample(schism, "ugrid"),
    "ADCIRC": Sample(adcirc, "adcirc", lacks=_NEED_RECORDS),
    "CF raster": Sample(cf_raster, "netcdf"),
    "HEC-RAS in feet": Sample(hecras, "hecras", FOOT),
    "HEC-RAS in metres": Sample(lambda path: hecras(path, 1), "hecras"),
    "Selafin": Sample(selafin, "selafin"),
    "French Selafin in doubles": Sample(lambda path: selafin(path, "<f8", french=True), "selafin"),
    "ANUGA": Sample(sww, "sww"),
    "ANUGA on nodes": Sample(lambda path: sww(path, on_nodes=True), "sww"),
    "LISFLOOD-FP": Sample(lisflood, "ascii_grid", lacks=("max_depth_speed",)),
}


def written(folder, sample, quantity="max_depth"):
    """The keys of a reader for this quantity. Only LISFLOOD-FP's files get an ending that says anything."""
    SAMPLES[sample].write(folder / "result.out")
    keys = {"file": "result.out", "quantity": quantity}
    if sample == "LISFLOOD-FP":
        keys["file"] = "result" + LISFLOOD_ENDINGS.get(quantity, ".max")
        if quantity == "arrival_time":
            keys["dry"] = 7200
    return keys
