"""Why a step is not to be trusted, and what to try."""

import enum
import inspect
import warnings


class FilterWarning(UserWarning):
    """Some steps of a result are not to be trusted. Its `status` says which, and why.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=kx.FilterWarning):
        ...     estimate = kx.run(kx.EKF(), model, flow)  # raises if any step is bad
    """


def warn(message: str) -> None:
    """Give a `FilterWarning` at the user's line: the first outside this package and whatever wraps its functions."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and (
        frame.f_globals.get("__name__", "").partition(".")[0] in ("kcqf_jax", "jax", "equinox", "jaxtyping")
        or frame.f_code.co_filename.startswith("<@")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FilterWarning, stacklevel=level)


class Status(enum.IntFlag):
    """The bits of `Estimate.status`. A step can have several.

    Example:
        >>> status = kx.run(kx.EKF(), model, flow).status
        >>> bool((status & kx.Status.SURPRISED).any())
        False
        >>> kx.Status(8).advice
        'A reading was infinite or a fill value, and was treated as missing. Mark gaps with NaN.'
    """

    OK = 0
    COLLAPSED = 1
    IMPOSSIBLE = 2
    BLOWN_UP = 4
    BAD_READING = 8
    COARSE = 16
    KEY_DROPPED = 32
    PAST_END = 64
    NOT_FINITE = 128
    SURPRISED = 256
    WIDE_CELLS = 512
    DEGENERATE = 1024
    UNUSED_READING = 2048
    BEYOND_SPAN = 4096
    UNCONVERGED = 8192
    MISLED = 16384
    ENTANGLED = 32768
    BAD_TIME = 65536
    NONLINEAR = 131072
    UNBOUNDED = 262144

    @property
    def advice(self) -> str:
        """What these bits mean, and what to try."""
        return " ".join(_ADVICE[bit] for bit in self)


_ADVICE = {
    Status.COLLAPSED: "The effective sample size (ESS) collapsed, so a few samples carry the estimate. Try more "
    "samples or, with the KCQF, fewer key readings. If the ESS keeps falling, the prior drifts away from the "
    "data: use kx.ParticleFilter, with jitter=0.4 if the state has little or no process noise.",
    Status.IMPOSSIBLE: "No trajectory could have given the readings, so they were ignored. Look for "
    "a wild reading, or try measurement noise with heavier tails, fewer key readings or more samples. Under "
    "kx.Bounded noise, a sensor or the model has broken its bounds, here or before.",
    Status.UNBOUNDED: "The set has no useful bounds. A function has a pole within it, or it has grown unchecked, or an "
    "input or a traced bound is invalid. Narrow the start, or try more generators, more boxes or more readings.",
    Status.BLOWN_UP: "Some trajectories blew up to inf or NaN. They got no weight, or with kx.EnKF stayed put. "
    "Check the model's functions "
    "far from the mean, and that its variances are positive and its AR noise stationary.",
    Status.BAD_READING: "A reading was infinite or a fill value, and was treated as missing. Mark gaps with NaN.",
    Status.BAD_TIME: "A stamp was missing, or earlier than one before it, so the row was taken to be at the latest "
    "stamp so far. Sort the rows by time, and drop those that have no stamp.",
    Status.COARSE: "A reading or a state is so large that floating point is too coarse for its noise, or a stamp for "
    "its intervals, or the measurement noise is too smooth for it and needs a white term. Unless it is a wild value, "
    "subtract an origin, or use float64: jax.config.update('jax_enable_x64', True).",
    Status.KEY_DROPPED: "The runs' gaps differ so much that an old key reading was lost. Under jit, raise "
    "KCQF(history=), up to the number of steps plus 1. Do not set same_gaps=True for such runs.",
    Status.PAST_END: "The step lies past the end of a noise of fixed length. Build the noise with more steps.",
    Status.BEYOND_SPAN: "The step lies beyond the rows over which a PowerLaw is accurate. Raise its span.",
    Status.UNCONVERGED: "kx.Iterated did not settle: raise its max_iterations, or the state may have several peaks. "
    "With parallel=True, the filter did not settle on what the sequential one gives. Raise "
    'max_iterations if the model is not affine, or use parallel=False. With update="density", a reading\'s law '
    "has too many narrow peaks to integrate, so write it as a kx.Mixture; or it depends on more than two numbers; "
    "or readings contradict each other, and none has a majority. kx.ParticleFilter takes all of these.",
    Status.MISLED: "This filter takes a noise to be Gaussian, and so was misled by an outlier, a skew, a jump or a "
    "censored reading, here or a while ago. For the measurement noise, give kx.EKF, kx.UKF or kx.CKF "
    'update="density". kx.ParticleFilter and kx.CellKCQF use the laws of both noises.',
    Status.NONLINEAR: "The model's functions bend too much for the lines that this filter puts in their place, here or "
    "a while ago. Wrap it in kx.Iterated. If the flag stays, the state may have several peaks: use "
    "kx.ParticleFilter. kx.verify tells how far off the result is.",
    Status.ENTANGLED: "A count, a regime or a jump depends on a part of the state that gaussian= names, or on a noise "
    "that moves such a part, so that part is not Gaussian. Leave it out of gaussian=, or give the regime its own "
    "noise.",
    Status.NOT_FINITE: "The estimate is not finite. The filter diverged, an input is not finite, or a traced "
    "parameter is invalid, such as a negative variance.",
    Status.SURPRISED: "The readings do not fit what the filter predicted, or did not a while ago. There is a wild "
    "reading, or the filter is lost. Run kx.diagnose, and try more process noise, heavier tails or more samples. "
    "With kx.EnKF, try more inflation or a smaller radius.",
    Status.DEGENERATE: "The samples are copies of a few, or descend from a few, or are too few to span the state, so "
    "the covariance is off. Use more samples. For a state with little or no process noise, such as a constant, use "
    "kx.ParticleFilter(jitter=0.4), kx.UKF or kx.fit.",
    Status.UNUSED_READING: "This filter cannot use readings whose mean does not depend on the state, so they had no "
    'effect. Give kx.EKF, kx.UKF or kx.CKF update="density", or use kx.CellKCQF or kx.ParticleFilter. '
    "With kx.EnKF, a reading lies beyond twice the radius from every component: check distance and radius.",
    Status.WIDE_CELLS: "The cells are too wide for the dynamics or the sensor, so the estimate is vaguer than the "
    "data allow. Use more cells and samples, or a narrower prior. If the prior spreads far beyond one step's "
    "noise, as in tracking, or a noise lasts as a bias does, use kx.ParticleFilter or kx.UKF.",
}
