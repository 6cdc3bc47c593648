"""The release of JAX's compiler that gives wrong answers.

On a CPU, jaxlib 0.10.2 hands large sums to a library, which gets some wrong if their terms are broadcast. Which sizes
go wrong may depend on the processor. The user's own functions are hit too, so no change to our sums could avoid it.
pyproject.toml excludes that release, but a clone can be updated without being installed again.
"""

import logging

import jaxlib.version


def report_faulty_jaxlib() -> None:
    """This logs, because a warning would stop a program that treats warnings as errors, even one on a GPU."""
    if jaxlib.version.__version__ == "0.10.2":
        logging.getLogger("kcqf_jax").warning(
            "jaxlib 0.10.2 computes some large sums wrongly on a CPU, so results can be wrong and still be `ok`. "
            "Install kcqf_jax again, which replaces it, or run: pip install 'jaxlib>=0.10.1,!=0.10.2'"
        )
