"""How far a method is from the exact answer, on the user's own model and data.

`answers` runs a method, and `reference` grows a particle filter until its repeats agree. `result` measures one against
the other, and `verifying` is the call, which also looks for a better method.
"""

from .result import Verification
from .verifying import verify

__all__ = ["Verification", "verify"]
