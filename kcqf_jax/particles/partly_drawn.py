"""Draw a process noise only as far as it takes to leave a Gaussian.

Of a mixture of Gaussians, or of a noise that switches between some, a particle draws which one is in force. Gaussian
terms are not drawn at all, and any other term is drawn whole. A filter can then steer what is left, or integrate it.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.draws import Draws
from .._support.numerics import joined, padded
from .._support.trees import updated
from .._support.types import Memory, NoiseValues, Row
from ..distributions import Mixture
from ..noise import Noise, Switching
from ..noise.bundle import leaves_by_channels
from ..noise.white import White
from ..observation.terms import nothing_like
from .tracking import ProcessDraws


class GivenChoices(NamedTuple):
    """Each particle's noise, but for its Gaussian terms."""

    mean: NoiseValues
    root: Float[Array, "size columns samples"]


def _as_chain_of_gaussians(term: Noise) -> Switching | None:
    """A mixture is a chain whose next regime does not depend on the last."""
    if isinstance(term, Switching):
        return term if all(law.gaussian for law in term.components) else None
    if not isinstance(term, White) or term.gaussian:
        return None
    law = term.distribution
    if law.independent and (law.size == 1 or not isinstance(law, Mixture)) and len(parts := law.mixed_from()) > 1:
        chances, laws, chains = jnp.stack([chance[0] for chance, _ in parts]), [part for _, part in parts], law.size
    elif isinstance(law, Mixture) and not law.independent:
        chances, laws, chains = law.probabilities, law.components, 1
    else:
        return None
    if not all(part.gaussian for part in laws):
        return None
    fields = {"transitions": jnp.tile(chances, (len(laws), 1)), "components": tuple(laws), "chains": chains}
    return updated(object.__new__(Switching), **fields, stationary=chances)


class PartlyDrawn(eqx.Module):
    """`terms.tracked` holds the Gaussian terms, and `chains` each chain with the first of its channels."""

    size: int
    terms: ProcessDraws
    chains: list[tuple[int, Switching]]

    @staticmethod
    def of(noise: Noise, n_keys: int | None) -> "PartlyDrawn":
        placed = [
            (own.start, _as_chain_of_gaussians(term)) for own, leaf in leaves_by_channels(noise) for term in leaf.terms
        ]
        others = noise.map_terms(lambda term: term if _as_chain_of_gaussians(term) is None else nothing_like(term))
        terms = ProcessDraws.of(others, n_keys, track_white=True)
        if all(chain is not None for _, chain in placed):
            terms = ProcessDraws(None, None, n_keys)
        return PartlyDrawn(noise.size, terms, [(first, chain) for first, chain in placed if chain is not None])

    def begin(self, draws: Draws) -> Memory:
        drawn = None if self.terms.drawn is None else self.terms.drawn.begin(draws.part(0))
        return drawn, [chain.begin(draws.part(1 + i)) for i, (_, chain) in enumerate(self.chains)]

    def advance(self, memory: Memory, draws: Draws, row: Row) -> tuple[Memory, GivenChoices]:
        (drawn, before), mean = memory, jnp.zeros((self.size, draws.count))
        if self.terms.drawn is not None:
            drawn, mean = self.terms.drawn.advance(drawn, draws.part(0), row)
        after, roots = [], [jnp.zeros((self.size, 0, draws.count))]
        for i, (first, chain) in enumerate(self.chains):
            after.append(regimes := chain.drawn_regimes(chain.next_regimes(before[i]), draws.part(1 + i)))
            means, own = (
                jnp.stack(values) for values in zip(*(law.moments() for law in chain.components), strict=True)
            )
            around = first, self.size - first - chain.size
            mean += padded(jnp.sum(regimes * means[..., None], 0), around, (0, 0))
            roots.append(padded(jnp.sum(regimes[:, :, None] * own[..., None], 0), around, (0, 0), (0, 0)))
        return (drawn, after), GivenChoices(mean, joined(roots, 1))
