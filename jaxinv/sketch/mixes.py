"""Random mixes of all the sources."""

import math
from abc import abstractmethod
from typing import ClassVar

import equinox as eqx
import jax
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from jaxinv.trees import replaced
from jaxinv.validation import require_count, require_instance, require_key


class AbstractSketch(eqx.Module):
    """A rule that draws a mix W of `size` columns with E[W Wᴴ] = I.

    Then ‖B W‖² is an unbiased estimate of ‖B‖² for any matrix B with a column a source. A
    sketch of your own subclasses this, and defines `draw`.

    Attributes:
        size: the number of columns, each of which costs a solve.
    """

    size: int = eqx.field(static=True)
    # Whether the rule treats all columns alike, so that it can mix compressed sources as well.
    compressible: ClassVar[bool] = False

    def __check_init__(self) -> None:
        require_count("The sample size", self.size)

    @abstractmethod
    def draw(self, key: PRNGKeyArray, sources: int, /) -> Inexact[Array, "sources size"]:
        """W, of shape (sources, size), with its scale."""

    def resized(self, size: int) -> "AbstractSketch":
        """The same rule for another number of columns."""
        return replaced(self, size=size)


class Gaussian(AbstractSketch):
    """Normal entries of variance 1/size. The sharpest sample-size bounds are for this one."""

    compressible: ClassVar[bool] = True

    def draw(self, key: PRNGKeyArray, sources: int, /) -> Float[Array, "sources size"]:
        require_key(key)
        return jax.random.normal(key, (sources, self.size)) / math.sqrt(self.size)


class Rademacher(AbstractSketch):
    """Entries ±1/√size, which give the least variance among independent entries."""

    compressible: ClassVar[bool] = True

    def draw(self, key: PRNGKeyArray, sources: int, /) -> Float[Array, "sources size"]:
        require_key(key)
        return jax.random.rademacher(key, (sources, self.size), float) / math.sqrt(self.size)


def require_sketch(sketch: object) -> None:
    require_instance("sketch", sketch, AbstractSketch, "a sketch such as ji.Rademacher(8)")
