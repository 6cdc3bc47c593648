"""The sum of two independent noises."""

from collections.abc import Callable

from .._support.draws import Draws
from .._support.types import Given, Memory, NoiseValues, Row, Square, Vector
from .base import Noise
from .white import Dependent, Memoryless, as_noise


class Sum(Noise):
    """a + b, for independent noises or distributions of one size."""

    a: Noise
    b: Noise

    def __init__(self, a: Given, b: Given) -> None:
        self.a, self.b = as_noise("a", a), as_noise("b", b)
        if isinstance(self.a, Dependent) or isinstance(self.b, Dependent):
            raise TypeError(
                "The terms of a Sum must not depend on the prediction, but one does. "
                "Carry the other term in the state, and add it in the measurement function."
            )

    def bind(self, steps: int | None) -> Noise:
        a, b = self.a.bind(steps), self.b.bind(steps)
        if a.size != b.size:
            raise ValueError(f"The terms of a Sum must have one size, but have shapes {a.shape} and {b.shape}.")
        return Sum(a, b)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.a.shape or self.b.shape

    @property
    def length(self) -> int | None:
        return shortest(self.a, self.b)

    @property
    def white(self) -> bool:
        return self.a.white and self.b.white

    @property
    def gaussian(self) -> bool:
        return self.a.gaussian and self.b.gaussian

    @property
    def has_variance(self) -> bool:
        return self.a.has_variance and self.b.has_variance

    @property
    def has_conditional(self) -> bool:
        return self.a.has_conditional and self.b.has_conditional and self.gaussian

    @property
    def period(self) -> Vector | None:
        return self.b.period if self.a.period is None else self.a.period

    def begin(self, draws: Draws) -> Memory:
        return self.a.begin(draws.part(0)), self.b.begin(draws.part(1))

    def advance(self, memory: Memory, draws: Draws, row: Row) -> tuple[Memory, NoiseValues]:
        memory_a, a = self.a.advance(memory[0], draws.part(0), row)
        memory_b, b = self.b.advance(memory[1], draws.part(1), row)
        return (memory_a, memory_b), a + b

    def mean(self, row: Row) -> Vector:
        return self.a.mean(row) + self.b.mean(row)

    def covariance(self, i: Row, j: Row) -> Square:
        return self.a.covariance(i, j) + self.b.covariance(i, j)


def shortest(*noises: Noise) -> int | None:
    return min((noise.length for noise in noises if noise.length is not None), default=None)


def without_memory(noise: Noise) -> Noise:
    if noise.white:
        return noise
    return Sum(without_memory(noise.a), without_memory(noise.b)) if isinstance(noise, Sum) else Memoryless(noise)


def _split_off(noise: Noise, wanted: Callable[[Noise], bool]) -> tuple[Noise | None, Noise | None]:
    """The rest of a noise, and a term of it that is `wanted`. Either may be None."""
    if wanted(noise):
        return None, noise
    if isinstance(noise, Sum):
        options = [(noise.a, noise.b), (noise.b, noise.a)]
        for other, term in options[::-1] if noise.a.period is not None else options:
            rest, found = _split_off(term, wanted)
            if found is not None:
                return (other if rest is None else Sum(other, rest)), found
    return noise, None


def drawn_and_exact(noise: Noise) -> tuple[Noise | None, Noise | None]:
    """Split a measurement noise into a part to draw with the trajectories, and a part whose density is exact."""
    return _split_off(noise, lambda term: term.gaussian or (term.white and term.has_density))


def drawn_and_white(noise: Noise) -> tuple[Noise | None, Noise | None]:
    """The same, where the second part must also be white."""
    return _split_off(noise, lambda term: term.white and term.has_density)
