"""The distribution, its regions and its file format."""

from snpcvx.density.distribution import Density, load
from snpcvx.density.regions import Ball, Box, Ellipsoid, HalfSpace, Polytope, Region

__all__ = ["Ball", "Box", "Density", "Ellipsoid", "HalfSpace", "Polytope", "Region", "load"]
