"""Choose the most exact `Weighting` that a measurement noise allows."""

from ..engine.system import System
from ..noise import AR, Noise, Switching
from ..noise.bundle import Bundle, leaves_of_noise
from ..observation import Observation, TermKind, has_function, kind_of
from ..observation.terms import WHITE_WITH_DENSITY, fades, has_kind, split_off_density, split_off_shape, sum_of
from .own_filters import ByOwnFilters
from .tracking import ByMoments
from .weighting import ByBlocks, ByInnovations, ByRegimes, Integrated, Weighting, WithDraws


def _has_no_conditional(noise: Noise) -> bool:
    return not noise.white and len(noise.terms) == 1 and not noise.has_conditional


def _weighs_as_a_whole(noise: Noise) -> bool:
    if kind_of(noise) is TermKind.GAUSSIAN_MEMORY:
        return noise.finite_state and not noise.white and not _has_no_conditional(noise)
    return kind_of(noise) in WHITE_WITH_DENSITY | TermKind.INNOVATIONS


def _weighs_in_parts(leaf: Noise, may_last: bool) -> bool:
    """Whether one term has a density and the others fade. With `may_last`, Gaussians of a finite state will do too."""
    weighed, rest = split_off_shape(leaf)
    others = [] if rest is None else rest.terms
    return weighed is not None and all(fades(t) or (may_last and t.gaussian and t.finite_state) for t in others)


def needs_no_keys(noise: Noise, may_last: bool = True) -> bool:
    """Whether particles can take this measurement noise as it is."""
    leaves = leaves_of_noise(noise)
    return _weighs_as_a_whole(noise) or all(
        _weighs_as_a_whole(one) or _weighs_in_parts(one, may_last) for one in leaves
    )


def weighting_for(system: System, n_keys: int | None) -> Weighting:
    """With `n_keys`, a sum is taken as Gaussian, unless it has a function or switches."""
    noise = system.measurement_noise
    if kind_of(noise) in WHITE_WITH_DENSITY:
        return Weighting(system)
    if isinstance(noise, AR) and kind_of(noise) is TermKind.INNOVATIONS:
        return ByInnovations(system, noise)
    if not has_function(noise):
        keeps_keys = n_keys is not None and not (has_kind(noise, TermKind.REGIMES) and needs_no_keys(noise, False))
        if keeps_keys or _weighs_as_a_whole(noise) or not needs_no_keys(noise):
            return Integrated(system, ByMoments(noise) if _has_no_conditional(noise) else noise, n_keys)
    if isinstance(noise, Switching):
        return ByRegimes(system, noise)
    if isinstance(noise, Bundle):
        each = [system.with_blocks([block]) for block in system.observation.blocks]
        keys = [None if needs_no_keys(own.measurement_noise) else n_keys for own in each]
        return ByBlocks(system, list(map(weighting_for, each, keys)))
    return _for_a_sum(system, n_keys)


def _for_a_sum(system: System, n_keys: int | None) -> Weighting:
    """Terms that fade are drawn. But beside one that lasts, or beside a Gaussian function, Gaussians are integrated."""
    noise = system.measurement_noise
    weighed, rest = split_off_density(noise, TermKind.FUNCTION) if has_function(noise) else split_off_shape(noise)
    assert weighed is not None and rest is not None
    has_gaussian_function = has_function(noise) and Observation(weighed).is_gaussian
    if all(map(fades, rest.terms)) and not (has_gaussian_function and has_kind(rest, TermKind.GAUSSIAN_MEMORY)):
        return WithDraws(system, rest, weighting_for(system.with_noise(weighed), None))
    drawn = sum_of([term for term in rest.terms if fades(term) and not term.gaussian])
    kept = sum_of([weighed, *(term for term in rest.terms if term.gaussian or not fades(term))])
    assert kept is not None
    left = ByOwnFilters(system.with_noise(kept), n_keys)
    return left if drawn is None else WithDraws(system, drawn, left)
