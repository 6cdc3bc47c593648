"""The posterior of the parameters, through any filter's likelihood. The samplers' steps are BlackJAX's.

`target` is the posterior's density on the real line. `tempering` carries draws from the prior to it, which is a
sampler in itself, and also gives the `chains` their start. Those step by one of the `kernels`. `correction` weighs the
draws by a better likelihood, `checks` judges them, and `averaging` carries them into a smoother or a forecast.
"""

from .inferring import infer
from .result import Inference

__all__ = ["Inference", "infer"]
