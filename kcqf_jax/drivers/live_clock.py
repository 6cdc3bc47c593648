"""What a live stream keeps of its stamps: those of its latest rows, and of any older ones that its filter holds."""

import jax
import jax.numpy as jnp

from .._support.clock import Clock, difference
from .._support.trees import updated
from .._support.types import Memory, Row
from ..method import Method
from ..method.abilities import KeepsOldRows

_FEWEST_KEPT = 64
_REACHING_BACK = ("n_keys", "window", "depth", "gradient_steps")  # the settings by which a filter looks at past rows


def first_clock(method: Method, carry: Memory, runs: int | None) -> Clock:
    """Before any stamp has come. Between calls, `bad` says that no good one has. `runs` have a carry each."""
    if runs is not None:
        return jax.vmap(lambda own: first_clock(method, own, None), axis_size=runs)(carry)
    reaches = [reach for name in _REACHING_BACK if isinstance(reach := getattr(method, name, None), int)]
    blank = Clock.blank(max([_FEWEST_KEPT, *(reach + 2 for reach in reaches)]))
    return _with_older(method, carry, blank, updated(blank, bad=~blank.bad, start=jnp.zeros(3)))


def _with_older(method: Method, carry: Memory, source: Clock, kept: Clock) -> Clock:
    rows = method.old_rows(carry) if isinstance(method, KeepsOldRows) else None
    return kept if rows is None else updated(kept, older_rows=rows, older_stamps=jax.vmap(source.stamp)(rows))


def continued(kept: Clock, new: Clock, first_row: Row) -> Clock:
    """The clock of one call. A new stamp that is earlier than the last, or of another kind, is replaced by that."""
    assert kept.start is not None
    is_first = kept.bad[-1]
    stamps, start = (jnp.where(is_first, new.stamps[0], own) for own in (kept.stamps, kept.start))
    dated = jnp.where(is_first, new.dated, kept.dated)
    late = (difference(new.stamps, stamps[-1:]) < 0) | (dated != new.dated) | jnp.all(new.bad)
    stamps = jnp.concatenate([stamps, jnp.where(late[:, None], stamps[-1:], new.stamps)])
    fields = {"dated": dated, "bad": jnp.concatenate([kept.bad, new.bad | late]), "rounding": new.rounding}
    return updated(kept, stamps=stamps, start=start, first_row=first_row - len(kept), **fields)


def to_keep(method: Method, carry: Memory, clock: Clock, before: Clock) -> Clock:
    """From that clock, once its rows are filtered."""
    none_yet = before.bad & jnp.all(clock.bad[len(before) :])
    kept = updated(before, stamps=clock.stamps[-len(before) :], start=clock.start, dated=clock.dated, bad=none_yet)
    return _with_older(method, carry, clock, kept)
