"""Train a network, as the unknown part of a transition, through the filter, in a loop of your own."""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax
from common import parse, save

import kcqf_jax as kx

options = parse(__doc__)
steps = 400
data_key, test_key, network_key, key = jax.random.split(jax.random.key(0), 4)


def true_force(x):
    return 3 * jnp.sin(1.5 * x)


def model_with(force):
    """A state that hops between the wells of a force, seen through heavy-tailed noise."""
    return kx.Model(
        initial=kx.Normal(0.0, std=1.0),
        transition=lambda x, w, k, u: 0.7 * x + force(x) / 2 + w,
        process_noise=kx.Normal(0.0, std=0.5),
        measurement=lambda x, k, u: x,
        measurement_noise=kx.Laplace(0.0, 0.8),
    )


ys = kx.simulate(model_with(true_force), steps=40, runs=64, key=data_key).measurements  # no states are used
network = eqx.nn.MLP("scalar", "scalar", width_size=16, depth=1, activation=jnp.tanh, key=network_key)
optimizer = optax.adam(optax.cosine_decay_schedule(0.03, steps))
state = optimizer.init(eqx.filter(network, eqx.is_array))


@eqx.filter_jit
def train(network, state, key):
    def loss(network):
        method = kx.KCQF(n_samples=512, n_keys=4, gradient_steps=4, debias=True)
        return -kx.log_likelihood(method, model_with(network), ys, key=key, batched=True).mean() / ys.shape[1]

    value, gradient = eqx.filter_value_and_grad(loss)(network)
    updates, state = optimizer.update(gradient, state)
    return eqx.apply_updates(network, updates), state, value


untrained, losses = network, []
for step_key in jax.random.split(key, steps):
    network, state, value = train(network, state, step_key)
    losses.append(value)

held_out = kx.simulate(model_with(true_force), steps=40, runs=10 if options.quick else 500, key=test_key)
forces = {"trained": network} if options.quick else {"untrained": untrained, "trained": network, "true": true_force}
figure, (curve, shapes) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
x = jnp.linspace(-3.5, 3.5, 200)
errors = {}
for name, force in forces.items():
    estimates = kx.run_batch(kx.KCQF(4096, 4), model_with(force), held_out.measurements, key=key)
    errors[f"{name} force"] = error = kx.metrics.mean_rms_error(estimates, held_out)
    print(f"{name} force: held-out RMS error {error:.3f}")
    shapes.plot(x, jax.vmap(force)(x), "k--" if name == "true" else "-", label=name)
curve.plot(losses, linewidth=0.8)
curve.set(xlabel="step", ylabel="loss")
shapes.set(xlabel="x", ylabel="force")
shapes.legend()
save(figure, options, "train_network.png")
