"""The releases of JAX's compiler that give wrong answers.

On a CPU they hand large sums to a library, which gets some wrong if their terms are broadcast. In jaxlib 0.10.2 that
depends on the sizes and the processor, and in 0.11 on a race between threads. The user's own functions are hit too, so
no change to our sums could avoid it. pyproject.toml excludes those releases, but many images for GPUs come with one.
"""

import logging

import jaxlib.version

FAULTY = ("0.10.2", "0.11.0", "0.11.1", "0.11.2")
_SOUND = ",".join(["jaxlib>=0.10.1", *(f"!={version}" for version in FAULTY)])
# jax is named too, since it cannot be imported beside a jaxlib that is newer than itself.
CURE = f'pip install --upgrade jax "{_SOUND}"'


def report_faulty_jaxlib() -> None:
    """This logs, because a warning would stop a program that treats warnings as errors, even one on a GPU."""
    if (version := jaxlib.version.__version__) in FAULTY:
        logging.getLogger("kcqf_jax").warning(
            f"jaxlib {version} computes some large sums wrongly on a CPU, so results there can be wrong and still be "
            f"`ok`. To replace it, run this, with your extra such as jax[cuda13] in place of jax: {CURE}"
        )
