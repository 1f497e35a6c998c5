"""The mesh that a survey can afford, judged before anything large is made."""

import math
from collections.abc import Sequence

import numpy as np

from jaxinv.linalg.devices import device_memory
from jaxinv.physics.ert.axes import design_axes
from jaxinv.physics.ert.mesh import SiteMesh
from jaxinv.physics.ert.site import Site

FIELD_VALUES = 2**27  # A 3-D mesh is coarsened to keep all electrodes' fields within this.
LEAST_COLUMNS = 320  # The factors take about as much room as so many fields.
FIELD_COPIES = 4  # for the iterate, two trials and the sources
SOLVER_VALUES = {2: 100, 3: 1_200}  # for each node, in the factors and their analysis
ELEMENT_BYTES = {2: 200, 3: 350}


def most_nodes(site: Site) -> float:
    return FIELD_VALUES / max(len(site.depths), LEAST_COLUMNS)


def inversion_mesh(site: Site, prefers_finer: bool = False) -> SiteMesh:
    """With two cells between electrodes, or three if there is room and some lie between nodes.

    With `prefers_finer`, room is enough.
    """
    most = most_nodes(site)
    mesh = SiteMesh.of(site, 2, most)
    is_wanted = prefers_finer or not mesh.has_all_on_nodes
    if is_wanted and 2 * (finer := design_axes(site, 3)).node_count <= most:
        return SiteMesh(site, finer)
    return mesh


def require_room(meshes: Sequence[SiteMesh], itemsize: int = 8) -> None:
    """For an inversion on them all."""
    site, nodes = meshes[0].site, np.array([mesh.axes.node_count for mesh in meshes], float)
    channels = len(meshes[0].wavenumbers[0]) if site.ndim == 2 else 1
    fields = channels * nodes @ [len(mesh.chosen) for mesh in meshes]
    values = FIELD_COPIES * fields + nodes.max() * SOLVER_VALUES[site.ndim]
    size = values * itemsize + nodes.sum() * ELEMENT_BYTES[site.ndim]
    if size > (limit := device_memory()):
        raise MemoryError(
            f"This survey would take about {math.ceil(size / 2**30)} GiB, for "
            f"{len(site.depths):,} electrodes on {nodes.sum():,.0f} nodes, but the machine has "
            f"{limit / 2**30:.3g}. Invert it in overlapping parts, or leave out its longest arrays."
        )
