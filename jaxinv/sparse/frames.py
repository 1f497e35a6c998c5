"""Transforms under which images have few large coefficients."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.fft
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxinv.linalg.linear_map import adjoint_of
from jaxinv.trees import Jittable
from jaxinv.validation import require_count, require_shape


def checked_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    sides = np.atleast_1d(shape).tolist()
    for axis, side in enumerate(sides):
        require_count(f"shape[{axis}]", side)
    return tuple(sides)


class AbstractFrame(Jittable):
    """A tight frame C for arrays of one `shape`: Cᴴ C = I. To add one, define `analyze`."""

    shape: tuple[int, ...] = eqx.field(static=True, converter=checked_shape)
    # Whether it takes complex images too. It must then define `synthesize`.
    takes_complex: ClassVar[bool] = False

    @abstractmethod
    def analyze(self, image: ArrayLike) -> Array:
        """The coefficients C x, real or complex, as one array."""

    def synthesize(self, coefficients: ArrayLike) -> Array:
        """The image Cᴴ c, where the adjoint is for the real inner product."""
        coefficients = jnp.asarray(coefficients)
        dtype = jnp.result_type(coefficients.real, float)
        return adjoint_of(self.analyze, jax.ShapeDtypeStruct(self.shape, dtype), coefficients)

    def checked(self, name: str, values: ArrayLike) -> Array:
        require_shape(name, values, self.shape, "that of the frame")
        return jnp.asarray(values, jnp.result_type(values, float))


class Identity(AbstractFrame):
    """For an x that is sparse itself."""

    takes_complex: ClassVar[bool] = True

    def analyze(self, image: ArrayLike) -> Array:
        return self.checked("image", image)

    def synthesize(self, coefficients: ArrayLike) -> Array:
        return self.checked("coefficients", coefficients)


class DCT(AbstractFrame):
    """The orthonormal cosine transform along every axis, for smooth images."""

    takes_complex: ClassVar[bool] = True

    def analyze(self, image: ArrayLike) -> Array:
        return jax.scipy.fft.dctn(self.checked("image", image), norm="ortho")

    def synthesize(self, coefficients: ArrayLike) -> Array:
        return jax.scipy.fft.idctn(self.checked("coefficients", coefficients), norm="ortho")
