"""Open what an earlier release saved."""

import contextlib
import os
from pathlib import Path
from typing import BinaryIO

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._support.types import Given, Tree
from ..cells.gaussian_sensors import CellJoint
from ..cells.many_channels import without_pairs_of_channels
from ..ensemble.paths import Paths
from ..kcqf.pool import Pool
from ..noise import AR
from ..status import warn

_SAME_FORM = "Build like with the same method, settings and model, and the same family for each noise."
_LEFT_OVER = "like must have the form of what was saved, but the file holds more arrays than like has."


class _TooShort(ValueError, RuntimeError):
    """Equinox raises a RuntimeError here, which a program may be catching."""


def _in_todays_form(saved: Given, like: Given) -> Given:
    if isinstance(like, Pool) and saved.window.row.shape[1] > (length := like.window.row.shape[1]):
        return saved.with_window_of(length)
    if isinstance(like, CellJoint) and saved.cov.shape[1] == saved.cov.shape[2] > like.cov.shape[2]:
        return without_pairs_of_channels(saved, like.cov.shape[2] - 1)
    if isinstance(like, AR) and like.stationary is not None and like.stationary.ndim > saved.stationary.ndim:
        return saved.with_tables_by_channel() if len(saved.stationary) == like.order * like.size else saved
    return saved


def load(path: str | Path | BinaryIO, like: Tree) -> Tree:
    """Open a model, an online state or a prepared filter that `eqx.tree_serialise_leaves` saved, in any release.

    It does what `eqx.tree_deserialise_leaves` does, and also converts arrays whose layout has changed since.
    A file holds only arrays, so it cannot tell apart two laws with the same number of parameters. If arrays are left
    over, that is an error; or a warning for an open file, which may hold more objects.

    Args:
        path: the file, or its name.
        like: an object of the same form, with the same method, settings and model structure.

    Returns:
        `like` with the saved arrays.

    Example:
        >>> import equinox as eqx, io
        >>> eqx.tree_serialise_leaves(file := io.BytesIO(), kx.start(kx.EKF(), model))
        >>> state = kx.load(io.BytesIO(file.getvalue()), kx.start(kx.EKF(), model))
    """
    if not isinstance(path, str | Path):
        loaded = _of_any_release(path, like)
        if path.seekable() and _has_another_array(path):
            warn(f"{_LEFT_OVER} If the file holds several objects, all is well. {_SAME_FORM}")
        return loaded
    with Path(path).with_suffix(Path(path).suffix or ".eqx").open("rb") as file:
        loaded = _of_any_release(file, like)
        if _has_another_array(file):
            raise ValueError(f"{_LEFT_OVER} {_SAME_FORM}")
        return loaded


def _has_another_array(file: BinaryIO) -> bool:
    start = file.read(len(np.lib.format.MAGIC_PREFIX))
    file.seek(-len(start), os.SEEK_CUR)
    return start == np.lib.format.MAGIC_PREFIX


def _of_any_release(file: BinaryIO, like: Tree) -> Tree:
    if not any(paths.scores is not None for paths in _all_paths(like)):
        return _loaded(file, like)
    start = file.tell()
    with contextlib.suppress(_TooShort):
        return _loaded(file, like)
    # A KCQF's state once had no scores, whose values are always 0.
    file.seek(start)
    saved = _loaded(file, _with_scores_of(like, [None] * len(_all_paths(like))))
    return _with_scores_of(saved, [jax.tree.map(jnp.zeros_like, paths.scores) for paths in _all_paths(like)])


def _is_paths(node: Given) -> bool:
    return isinstance(node, Paths)


def _all_paths(tree: Tree) -> list[Paths]:
    return list(filter(_is_paths, jax.tree.leaves(tree, _is_paths)))


def _with_scores_of(tree: Tree, scores: list[Given]) -> Tree:
    each = iter(scores)
    return jax.tree.map(lambda n: n._replace(scores=next(each)) if _is_paths(n) else n, tree, is_leaf=_is_paths)


def _loaded(file: BinaryIO, like: Tree) -> Tree:
    arrays = []

    def read(file: BinaryIO, leaf: Given) -> Given:
        # Equinox would refuse an array of another shape, so those are set aside.
        arrays.append(value := eqx.default_deserialise_filter_spec(file, leaf))
        return jnp.zeros(leaf.shape, leaf.dtype) if isinstance(value, jax.Array) else value

    try:
        eqx.tree_deserialise_leaves(file, like, read)
    except (RuntimeError, EOFError) as error:
        raise _TooShort(
            f"like must have the form of what was saved, but only {len(arrays)} of its {len(jax.tree.leaves(like))} "
            f"leaves could be read. The file is empty, cut short or of another form. {_SAME_FORM}"
        ) from error
    saved = jax.tree.structure(like).unflatten(arrays)
    saved = jax.tree.map(_in_todays_form, saved, like, is_leaf=lambda node: isinstance(node, Pool | CellJoint | AR))
    for (place, wanted), found in zip(jax.tree.leaves_with_path(like), jax.tree.leaves(saved), strict=True):
        if isinstance(found, jax.Array | np.ndarray) and (found.shape, found.dtype) != (wanted.shape, wanted.dtype):
            raise ValueError(
                f"like must have the form of what was saved, but like{jax.tree_util.keystr(place)} is {wanted.dtype} "
                f"of shape {wanted.shape}, and the file has {found.dtype} of shape {found.shape}. {_SAME_FORM}"
            )
    return saved
