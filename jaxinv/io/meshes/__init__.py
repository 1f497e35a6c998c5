"""Meshes in the formats of meshio, and results for ParaView."""

from jaxinv.io.meshes.reading import read_mesh
from jaxinv.io.meshes.writing import write_mesh

__all__ = ["read_mesh", "write_mesh"]
