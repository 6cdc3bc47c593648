"""Judge a filter's results: records in, residuals and status bits out.

`monitor` is the way in, for every method and every call. `residuals` standardises what a method predicted, `surprise`
watches those residuals over time, and `precision` looks for what floating point has swallowed.
"""
