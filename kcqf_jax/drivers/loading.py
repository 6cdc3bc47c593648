"""Open what an earlier release saved."""

import contextlib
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
    if not any(paths.scores is not None for paths in _all_paths(like)):
        return _loaded(path, like)
    start = None if isinstance(path, str | Path) else path.tell()
    with contextlib.suppress(RuntimeError, EOFError):
        return _loaded(path, like)
    # The file is too short. A KCQF's state once had no scores, whose values are always 0.
    if start is not None:
        path.seek(start)  # pyright: ignore[reportAttributeAccessIssue]
    saved = _loaded(path, _with_scores_of(like, [None] * len(_all_paths(like))))
    return _with_scores_of(saved, [jax.tree.map(jnp.zeros_like, paths.scores) for paths in _all_paths(like)])


def _is_paths(node: Given) -> bool:
    return isinstance(node, Paths)


def _all_paths(tree: Tree) -> list[Paths]:
    return list(filter(_is_paths, jax.tree.leaves(tree, _is_paths)))


def _with_scores_of(tree: Tree, scores: list[Given]) -> Tree:
    each = iter(scores)
    return jax.tree.map(lambda n: n._replace(scores=next(each)) if _is_paths(n) else n, tree, is_leaf=_is_paths)


def _loaded(path: str | Path | BinaryIO, like: Tree) -> Tree:
    arrays = []

    def read(file: BinaryIO, leaf: Given) -> Given:
        # Equinox would refuse an array of another shape, so those are set aside.
        arrays.append(value := eqx.default_deserialise_filter_spec(file, leaf))
        return jnp.zeros(leaf.shape, leaf.dtype) if isinstance(value, jax.Array) else value

    eqx.tree_deserialise_leaves(path, like, read)
    saved = jax.tree.structure(like).unflatten(arrays)
    saved = jax.tree.map(_in_todays_form, saved, like, is_leaf=lambda node: isinstance(node, Pool | CellJoint | AR))
    for (place, wanted), found in zip(jax.tree.leaves_with_path(like), jax.tree.leaves(saved), strict=True):
        if isinstance(found, jax.Array | np.ndarray) and (found.shape, found.dtype) != (wanted.shape, wanted.dtype):
            raise ValueError(
                f"like must have the form of what was saved, but like{jax.tree_util.keystr(place)} is {wanted.dtype} "
                f"of shape {wanted.shape}, and the file has {found.dtype} of shape {found.shape}. Build it with the "
                "same method, settings and model."
            )
    return saved
