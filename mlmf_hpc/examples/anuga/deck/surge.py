"""One surge in the bay: surge.py HEIGHT MANNING SQUARES. It writes bay.sww."""

import math
import sys

import anuga
import bay

SECONDS = 1800.0
SECONDS_BETWEEN_MAPS = 30.0


def run(height: float, manning: float, squares: int) -> None:
    points, triangles, edges = anuga.rectangular_cross(squares, squares // 2, bay.LENGTH, bay.WIDTH)
    corner = anuga.Geo_reference(xllcorner=bay.EASTING, yllcorner=bay.NORTHING, epsg=bay.EPSG)
    domain = anuga.Domain(points, triangles, edges, geo_reference=corner)
    domain.set_name("bay")
    domain.set_quantity("elevation", bay.bed, location="centroids")
    domain.set_quantity("friction", manning)
    domain.set_quantity("stage", lambda x, y: bay.bed(x, y).clip(min=0), location="centroids")

    def sea_level(seconds: float) -> float:
        return height * math.sin(math.pi * seconds / SECONDS) ** 2

    sea = anuga.Transmissive_n_momentum_zero_t_momentum_set_stage_boundary(domain, sea_level)
    wall = anuga.Reflective_boundary(domain)
    domain.set_boundary({"left": sea, "right": wall, "top": wall, "bottom": wall})
    for _ in domain.evolve(yieldstep=SECONDS_BETWEEN_MAPS, finaltime=SECONDS):
        pass


if __name__ == "__main__":
    run(float(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3]))
