"""Our own JAX primitives, and all code that rewrites jaxprs, or reads them for the sake of speed.

These lean on parts of JAX that can change with any release. So each module is tried out when the package is imported.
If that fails, its functions are taken from `plain`, which gives the same results with public functions alone, but may
be slower. The environment variable KCQF_JAX_PLAIN forces that, for "all" modules or for those that it names.
"""

import importlib
import logging
import os
from types import ModuleType
from typing import TYPE_CHECKING

from . import plain


def _fast_or_plain(name: str) -> ModuleType:
    if {name, "all"} & set(os.environ.get("KCQF_JAX_PLAIN", "").split(",")):
        return plain
    try:
        (module := importlib.import_module(f".{name}", __name__)).try_out()
    except Exception as error:  # a new JAX may fail in any way
        logging.getLogger("kcqf_jax").warning(
            f"This JAX cannot run {name!r} in its fast form, so calls may be slower: {error!r}"
        )
        return plain
    return module


if TYPE_CHECKING:
    from .plain import (
        dependence_of,
        in_form_of_platform,
        is_entrywise,
        record,
        substituted,
        sum_of_products,
        used_leaves,
        within_a_shard_map,
    )
else:
    _dependence = _fast_or_plain("dependence")
    dependence_of, is_entrywise = _dependence.dependence_of, _dependence.is_entrywise
    used_leaves = _dependence.used_leaves
    in_form_of_platform = _fast_or_plain("platforms").in_form_of_platform
    record = _fast_or_plain("recording").record
    substituted = _fast_or_plain("substitution").substituted
    sum_of_products = _fast_or_plain("products").sum_of_products
    within_a_shard_map = _fast_or_plain("shard_maps").within_a_shard_map

__all__ = [
    "dependence_of",
    "in_form_of_platform",
    "is_entrywise",
    "record",
    "substituted",
    "sum_of_products",
    "used_leaves",
    "within_a_shard_map",
]
