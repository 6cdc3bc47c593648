"""Data as people hold them go in. Rows, channels, stamps and inputs come out.

Every call hands its data to `gather`. Only `containers` knows pandas, Polars, Arrow and xarray. It makes a `Table` of
each labelled object, and from there on all of them take one path, in NumPy.
"""

from .arrays import to_array
from .channels import Channels
from .containers import frame_like
from .entry import gather, inputs_of_result, true_states, true_values
from .gathered import Data
from .spacing import following
from .stamps import Labels, Stamps
from .tables import BATCH, ONE_RUN, Axes
from .timed import clock_of_series, on_prepared_rows
from .times import read_times, shape_of

__all__ = [
    "BATCH",
    "ONE_RUN",
    "Axes",
    "Channels",
    "Data",
    "Labels",
    "Stamps",
    "clock_of_series",
    "following",
    "frame_like",
    "gather",
    "inputs_of_result",
    "on_prepared_rows",
    "read_times",
    "shape_of",
    "to_array",
    "true_states",
    "true_values",
]
