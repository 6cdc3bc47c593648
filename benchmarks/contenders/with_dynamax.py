import jax.numpy as jnp
from dynamax import nonlinear_gaussian_ssm as ssm
from equations import SWING_VARIANCES, swing, swing_reading
from harness import measure_jax, serve, ways_to_batch


def measure(job, data):
    initial, process, measurement = SWING_VARIANCES.values()
    params = ssm.ParamsNLGSSM(
        initial_mean=jnp.zeros(4),
        initial_covariance=initial * jnp.eye(4),
        dynamics_function=lambda x: swing(x, jnp),
        dynamics_covariance=process * jnp.eye(4),
        emission_function=lambda x: swing_reading(x, jnp),
        emission_covariance=measurement * jnp.eye(2),
    )
    fields = ["filtered_means", "filtered_covariances"]

    def one(key, ys):
        if job["filter"] == "EKF":
            result = ssm.extended_kalman_filter(params, ys, output_fields=fields)
        else:
            result = ssm.unscented_kalman_filter(params, ys, ssm.UKFHyperParams(1.0, 2, 0), output_fields=fields)
        return result.filtered_means, result.filtered_covariances

    return measure_jax(one, ways_to_batch(one, [None, 100, 1000]), job, data)


serve(measure)
