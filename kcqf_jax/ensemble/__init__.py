"""What both KCQFs are built on: trajectories that are drawn from the prior and never see a reading.

`paths` draws them, `errors` decides which part of the measurement noise they draw too, and `replay` gives their last
steps a derivative. `method` holds the settings and the hooks that the two filters share.
"""
