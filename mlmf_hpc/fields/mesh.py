"""The geometry of a mesh: nodes, and the polygons between them, which are called faces."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.fields.face_index import ON_AN_EDGE, FaceIndex, holds_origin

# Faces that are worked on together, which bounds the memory.
_FACES_TOGETHER = 2**15
# Every face takes the memory of the one with the most corners, so a few winding ones are simplified to this many.
_MOST_CORNERS_WITH_BENDS = 16


@dataclass(frozen=True, eq=False)
class Mesh:
    node_x: Array
    node_y: Array
    faces: Array  # the nodes around each, as (faces, corners). A face with fewer corners repeats its first
    stated_areas: Array | None = None  # the solver's own, where its faces have bends between their corners

    @classmethod
    def of_corners(cls, corners: Array) -> "Mesh":
        """From each face's own corners, as (faces, corners, 2)."""
        face_count, corner_count, _ = corners.shape
        faces = np.arange(face_count * corner_count, dtype=np.int32).reshape(face_count, corner_count)
        is_repeated = (corners == corners[:, :1]).all(axis=2)
        return cls(corners[..., 0].ravel(), corners[..., 1].ravel(), np.where(is_repeated, faces[:, :1], faces))

    @classmethod
    def joined(cls, meshes: Sequence["Mesh"]) -> "Mesh":
        """Their faces in order, as one mesh."""
        if len(meshes) == 1:
            return meshes[0]
        most_corners = max(mesh.faces.shape[1] for mesh in meshes)
        faces = []
        nodes_before = 0
        for mesh in meshes:
            faces.append(_widened(mesh.faces, most_corners) + nodes_before)
            nodes_before += len(mesh.node_x)
        return cls(
            node_x=np.concatenate([mesh.node_x for mesh in meshes]),
            node_y=np.concatenate([mesh.node_y for mesh in meshes]),
            faces=np.concatenate(faces),
            stated_areas=np.concatenate([mesh.face_areas for mesh in meshes]),
        )

    def with_bends(self, bends: Mapping[tuple[int, int], Array]) -> "Mesh":
        """With more corners along some edges. `bends` has the points between two nodes, in order."""
        if not bends:
            return self
        points = np.vstack([np.column_stack([self.node_x, self.node_y]), *bends.values()])
        between: dict[tuple[int, int], list[int]] = {}
        first_new = len(self.node_x)
        for (start, end), along in bends.items():
            between[start, end] = list(range(first_new, first_new + len(along)))
            between[end, start] = between[start, end][::-1]
            first_new += len(along)

        outlines = {}
        for face in np.flatnonzero(np.isin(self.faces, list(bends)).any(axis=1)):
            corners = list(dict.fromkeys(self.faces[face].tolist()))
            outline = []
            for edge in pairwise([*corners, corners[0]]):
                outline += [edge[0], *between.get(edge, [])]
            outlines[face] = _simplified(outline, points)
        width = max([self.faces.shape[1], *map(len, outlines.values())])
        faces = _widened(self.faces, width)
        for face, outline in outlines.items():
            faces[face] = outline + outline[:1] * (width - len(outline))
        return Mesh(points[:, 0].copy(), points[:, 1].copy(), faces)

    def scaled(self, factor: float) -> "Mesh":
        areas = None if self.stated_areas is None else self.stated_areas * factor**2
        return Mesh(self.node_x * factor, self.node_y * factor, self.faces, areas)

    def nodes(self, chosen: Array) -> Array:
        """The x and y of these nodes, along a last axis."""
        return np.stack([self.node_x[chosen], self.node_y[chosen]], axis=-1)

    def is_corner(self, faces: Array) -> Array:
        """Which entries of these faces' rows are corners, and not repeats of the first."""
        nodes = self.faces[faces]
        is_corner = nodes != nodes[:, :1]
        is_corner[:, 0] = True
        return is_corner

    def _equal_shares(self, faces: Array) -> Array:
        """Of each corner in its face, as (faces, corners)."""
        is_corner = self.is_corner(faces)
        return is_corner / is_corner.sum(axis=1, keepdims=True)

    def centres(self, faces: Array) -> Array:
        """The mean of each face's corners, as (faces, 2)."""
        nodes = self.faces[faces]
        shares = self._equal_shares(faces)
        return np.column_stack([np.einsum("ij,ij->i", axis[nodes], shares) for axis in (self.node_x, self.node_y)])

    def for_every_face(self, compute: Callable[[Array], Array]) -> Array:
        count = len(self.faces)
        starts = range(0, count, _FACES_TOGETHER)
        return np.concatenate([compute(np.arange(start, min(start + _FACES_TOGETHER, count))) for start in starts])

    def signed_areas(self, faces: Array) -> Array:
        """They are positive where the corners go round anticlockwise."""
        nodes = np.ascontiguousarray(self.faces[faces].T)
        x = self.node_x[nodes[1:]] - self.node_x[nodes[0]]
        y = self.node_y[nodes[1:]] - self.node_y[nodes[0]]
        return (x[:-1] * y[1:] - y[:-1] * x[1:]).sum(axis=0) / 2

    @cached_property
    def anticlockwise_faces(self) -> Array:
        """As `faces`, with the corners in the order that CF and UGRID ask for."""
        corner_counts = self.for_every_face(self.is_corner).sum(axis=1, keepdims=True)
        backwards = np.maximum(corner_counts - np.arange(self.faces.shape[1]), 0) % corner_counts
        is_clockwise = self.for_every_face(self.signed_areas) < 0
        return np.where(is_clockwise[:, None], np.take_along_axis(self.faces, backwards, axis=1), self.faces)

    @cached_property
    def face_areas(self) -> Array:
        if self.stated_areas is not None:
            return self.stated_areas
        return np.abs(self.for_every_face(self.signed_areas))

    @cached_property
    def node_areas(self) -> Array:
        """Each face is shared equally among its corners."""
        shares = self.for_every_face(self._equal_shares) * self.face_areas[:, None]
        return np.bincount(self.faces.ravel(), shares.ravel(), minlength=len(self.node_x))

    @cached_property
    def _index(self) -> FaceIndex:
        return FaceIndex(self.node_x, self.node_y, self.faces)

    def holders(self, points: Array) -> Array:
        """The face that holds each point, or -1."""
        return self._index.holders(points)

    def faces_at(self, place: Sequence[float]) -> Array:
        """Those that hold one place: several if it is on their edge. It needs no index, so each run can afford it."""
        x = self.node_x - place[0]
        y = self.node_y - place[1]
        slack = ON_AN_EDGE * (np.ptp(x) + np.ptp(y))
        sides = np.packbits([x > slack, x < -slack, y > slack, y < -slack], axis=0)[0]
        shared_sides = reduce(np.bitwise_and, (sides[nodes] for nodes in self.faces.T))
        near = np.flatnonzero(shared_sides == 0)
        nodes = self.faces[near].T
        return near[holds_origin(x[nodes], y[nodes])]

    def around(self, faces: Array, points: Array) -> tuple[Array, Array]:
        """The nodes around each point and their weights, both as (corners, points), with the heaviest first.

        `faces` hold the points. Where one is -1, the weights are 0.
        """
        nodes = np.zeros((self.faces.shape[1], len(faces)), np.int64)
        weights = np.zeros(nodes.shape)
        inside = np.flatnonzero(faces >= 0)
        for start in range(0, len(inside), _FACES_TOGETHER):
            part = inside[start : start + _FACES_TOGETHER]
            unsorted = self._corner_weights(faces[part], points[part])
            order = np.argsort(-unsorted, axis=0, kind="stable")
            nodes[:, part] = np.take_along_axis(self.faces[faces[part]].T, order, axis=0)
            weights[:, part] = np.take_along_axis(unsorted, order, axis=0)
        return nodes, weights

    def _corner_weights(self, faces: Array, points: Array) -> Array:
        """They interpolate a plane exactly.

        A face is cut into triangles between its centre and its edges, and the centre has the mean of the corners.
        """
        nodes = np.ascontiguousarray(self.faces[faces].T)
        shares = self._equal_shares(faces).T
        x = self.node_x[nodes] - points[:, 0]
        y = self.node_y[nodes] - points[:, 1]
        centre_x = (x * shares).sum(axis=0)
        centre_y = (y * shares).sum(axis=0)
        next_x = np.roll(x, -1, axis=0)
        next_y = np.roll(y, -1, axis=0)
        # The areas that lie opposite each corner of each triangle.
        opposite_first = next_x * centre_y - next_y * centre_x
        opposite_second = centre_x * y - centre_y * x
        opposite_centre = x * next_y - y * next_x
        opposite = np.array([opposite_first, opposite_second, opposite_centre])
        whole = opposite.sum(axis=0)
        barycentric = ratio(opposite * np.sign(whole), np.abs(whole))
        holding = np.where(whole != 0, barycentric.min(axis=0), -np.inf).argmax(axis=0)

        each = np.arange(len(faces))
        of_first, of_second, of_centre = barycentric[:, holding, each]
        weights = shares * np.where(whole.any(axis=0), of_centre, 1)
        weights[holding, each] += of_first
        following = (holding + 1) % len(nodes)
        weights[following * (shares[following, each] > 0), each] += of_second
        weights[weights < ON_AN_EDGE] = 0
        return weights / weights.sum(axis=0)


def _widened(faces: Array, width: int) -> Array:
    return np.hstack([faces, np.repeat(faces[:, :1], width - faces.shape[1], axis=1)])


def _simplified(outline: list[int], points: Array) -> list[int]:
    """Without the corners that change its area least, if it has too many."""
    while len(outline) > _MOST_CORNERS_WITH_BENDS:
        corners = points[outline]
        back = np.roll(corners, 1, axis=0) - corners
        forth = np.roll(corners, -1, axis=0) - corners
        del outline[np.abs(back[:, 0] * forth[:, 1] - back[:, 1] * forth[:, 0]).argmin()]
    return outline
