"""Programs that close over an array which the caller made on a mesh with explicit axes.

Such an array has the mesh in its type, and so has all that is computed from it. JAX lowers that
only on the same mesh, where every device computes the whole result.
"""

import contextlib

import jax
from jax.sharding import AxisType, Mesh

from malliax._tracing.jaxprs import Program


def mesh_of(program: Program) -> Mesh | None:
    """The mesh on which the program must run, if there is one."""
    if jax.device_count() == 1:
        return None
    inner = [body for operation in program.walk() for body in operation.programs]
    for array in (*program.numbers(), *(x for body in inner for x in body.constants.values())):
        mesh = getattr(getattr(array, "sharding", None), "mesh", None)
        if isinstance(mesh, Mesh) and AxisType.Explicit in mesh.axis_types:
            return mesh
    return None


def on_mesh(mesh: Mesh | None) -> contextlib.AbstractContextManager[None]:
    """`jax.set_mesh`, or nothing if there is no mesh."""
    return contextlib.nullcontext() if mesh is None else jax.set_mesh(mesh)
