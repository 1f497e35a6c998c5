"""A sketch of the receivers beside one of the sources."""

from jaxtyping import Array, Inexact, PRNGKeyArray

from jaxinv.sketch.mixes import AbstractSketch, Gaussian, require_sketch
from jaxinv.validation import require_instance


class TwoSided(AbstractSketch):
    """A mix W of k sources and a mix V of l receivers, so that Gauss-Newton products cost no solve.

    A step of `GaussNewton` or `Occam` solves once for each column of V, and by reciprocity has the
    Jacobian of the k l data Vᴴ F W. It costs k + l solves, however many CG steps it takes. Its
    trials are still judged on every receiver. Optimizers that use only gradients ignore V.

    Args:
        sources: draws W, and gives this sketch its `size`.
        receivers: draws V. By default it is `Gaussian`, and twice as large. In a `Gaussian` or a
            `Rademacher` one, k columns (half of them, if l ≤ k) give way to the residual's leading
            directions. A method that resizes the sketch keeps the ratio of the two.
    """

    sources: AbstractSketch
    receivers: AbstractSketch

    def __init__(self, sources: AbstractSketch, receivers: AbstractSketch | None = None) -> None:
        require_sketch(sources)
        receivers = Gaussian(2 * sources.size) if receivers is None else receivers
        require_instance("receivers", receivers, AbstractSketch, "a sketch such as ji.Gaussian(16)")
        if isinstance(sources, TwoSided) or isinstance(receivers, TwoSided):
            raise TypeError("Each side of a TwoSided takes a plain sketch, such as ji.Gaussian(8).")
        self.size, self.sources, self.receivers = sources.size, sources, receivers

    def draw(self, key: PRNGKeyArray, sources: int, /) -> Inexact[Array, "sources size"]:
        return self.sources.draw(key, sources)

    def resized(self, size: int) -> "TwoSided":
        others = -(-size * self.receivers.size // self.size)
        return TwoSided(self.sources.resized(size), self.receivers.resized(others))


def of_sources(sketch: AbstractSketch) -> AbstractSketch:
    return sketch.sources if isinstance(sketch, TwoSided) else sketch
