"""The mesh that a survey can afford, judged before anything large is made."""

import math

from jaxinv.linalg.devices import device_memory
from jaxinv.physics.ert.axes import design_axes
from jaxinv.physics.ert.mesh import SiteMesh
from jaxinv.physics.ert.site import Site

FIELD_VALUES = 2**27  # A 3-D mesh is coarsened to keep all electrodes' fields within this.
LEAST_COLUMNS = 320  # The factors take about as much room as so many fields.
FIELD_COPIES = 4  # for the iterate, two trials and the sources
NODE_BYTES = {2: 1_000, 3: 12_000}  # for the elements, the factors and their analysis


def inversion_mesh(site: Site) -> SiteMesh:
    """With two cells between electrodes, or three if some lie between nodes and there is room."""
    most_nodes = FIELD_VALUES / max(len(site.depths), LEAST_COLUMNS)
    mesh = SiteMesh.of(site, 2, most_nodes)
    if not mesh.has_all_on_nodes and 2 * (finer := design_axes(site, 3)).node_count <= most_nodes:
        return SiteMesh(site, finer)
    return mesh


def require_room(mesh: SiteMesh, columns: float, itemsize: int = 8) -> None:
    """For the fields of so many sources."""
    nodes, ndim = mesh.axes.node_count, mesh.site.ndim
    channels = len(mesh.wavenumbers[0]) if ndim == 2 else 1
    size = nodes * (NODE_BYTES[ndim] / 8 + FIELD_COPIES * channels * columns) * itemsize
    if size > (limit := device_memory()):
        raise MemoryError(
            f"This survey would take about {math.ceil(size / 2**30)} GiB, for {len(mesh.site.depths):,} "
            f"electrodes on {nodes:,} nodes, but the machine has {limit / 2**30:.0f}. Invert it in "
            "overlapping parts, or leave out its most distant electrodes."
        )
