"""Track a red disc in 32 x 32 images, among others that hide it, with an encoder that is trained through the filter.

The encoder scores each place in an image. The rival is the same encoder, trained to find the disc in each frame alone.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax
from common import parse, save

import kcqf_jax as kx

options = parse(__doc__)
STEPS, FRAMES = 300 if options.quick else 800, 24
BATCHES = jax.random.randint(jax.random.key(4), (STEPS, 6), 0, 500)
PIXELS, CENTRES = jnp.stack(jnp.mgrid[-15.5:16, -15.5:16], -1), jnp.stack(jnp.mgrid[-15:16:2, -15:16:2], -1)


def swing(x, w, k, u):
    speed = 0.96 * x["speed"] - 0.06 * x["place"] + w
    return {"place": x["place"] + speed, "speed": speed}


def moving_disc(std, sensor):
    initial = {"place": kx.Normal(jnp.zeros(2), std=6.0), "speed": jnp.zeros(2)}
    return kx.Model(initial, swing, kx.Normal(jnp.zeros(2), std=std), lambda x, k, u: x["place"], sensor)


@jax.jit
@jax.vmap
def film(key):
    """The images, and the red disc's places. Six larger and faster discs, of any colour, pass in front of it."""
    of_paths, of_colours, of_grain = jax.random.split(key, 3)
    paths = kx.simulate(moving_disc(0.4, kx.Normal(jnp.zeros(2), std=1.0)), 4 * FRAMES, runs=7, key=of_paths).states
    places = [paths["place"][0, :FRAMES], *paths["place"][1:, ::4]]
    colours = jax.random.uniform(of_colours, (7, 3)).at[0].set(jnp.array([1.0, 0, 0]))
    images = jnp.zeros((FRAMES, 32, 32, 3))
    for path, colour, radius in zip(places, colours, [2.5] + [4.0] * 6, strict=True):
        cover = jnp.clip(radius - jnp.linalg.norm(PIXELS[None] - path[:, None, None], axis=-1, keepdims=True), 0, 1)
        images += cover * (colour.reshape(1, 1, 1, 3) - images)
    return images + 0.1 * jax.random.normal(of_grain, images.shape), places[0]


class Encoder(eqx.Module):
    layers: list

    def __init__(self, key):
        shapes = zip([(3, 8, 4, 2, 1), (8, 8, 3, 1, 1), (8, 1, 5, 1, 2)], jax.random.split(key, 3), strict=True)
        self.layers = [eqx.nn.Conv2d(*shape, key=key) for shape, key in shapes]

    def __call__(self, image):
        features = jax.nn.gelu(self.layers[1](jax.nn.gelu(self.layers[0](image.transpose(2, 0, 1)))))
        return 4 * jax.nn.softplus(self.layers[2](features)[0])


def score_at(place, scores, k=None, u=None):
    return jax.scipy.ndimage.map_coordinates(scores, list((place + 15) / 2), order=1, mode="nearest")


def build(params):
    return moving_disc(jnp.exp(params["log_std"]), kx.noise.LogDensity(score_at, encoder=params["encoder"]))


def through_the_filter(params, images, places, key):
    estimates = kx.run_batch(kx.ParticleFilter(1024), build(params), images, key=key)
    losses = kx.metrics.negative_log_density(estimates, {"place": places, "speed": jnp.nan * places}, per_step=True)
    return jnp.mean(8 * jnp.arcsinh(losses / 8))  # so that a step at which the filter is lost does not swamp the rest


def frame_by_frame(params, images, places, key):
    scores = jax.vmap(params["encoder"])(images.reshape(-1, 32, 32, 3))
    return jnp.mean(jax.nn.logsumexp(scores, (1, 2)) + jnp.log(4) - jax.vmap(score_at)(places.reshape(-1, 2), scores))


def train(loss):
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(0.02, STEPS)))

    @jax.jit
    def step(params, state, batch, key):
        value, gradient = jax.value_and_grad(loss)(params, *batch, key)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(params, updates), state, value

    params, losses = {"encoder": Encoder(jax.random.key(0)), "log_std": jnp.zeros((), float)}, []
    state = optimizer.init(params)
    for key, chosen in zip(jax.random.split(jax.random.key(1), STEPS), BATCHES, strict=True):
        params, state, value = step(params, state, (images[chosen], places[chosen]), key)
        losses.append(value)
    return params, losses


images, places = film(jax.random.split(jax.random.key(2), 700))
(learnt, losses), (rival, rival_losses) = train(through_the_filter), train(frame_by_frame)
images, places = images[500:], places[500:]  # which neither has seen
estimates = kx.run_batch(kx.ParticleFilter(2048), build(learnt), images, key=jax.random.key(3))
chances = jax.nn.softmax(jax.lax.map(jax.vmap(rival["encoder"]), images), (2, 3))
tracks = {"through the filter": estimates.mean["place"], "frame by frame": jnp.tensordot(chances, CENTRES)}
errors = {name: jnp.sqrt(jnp.mean(jnp.sum((track - places) ** 2, -1))) for name, track in tracks.items()}
covered = kx.metrics.coverage(estimates, {"place": places, "speed": jnp.nan * places})
print("RMS error in pixels: " + ", ".join(f"{name} {error:.2f}" for name, error in errors.items()))
print(f"The 95% bands cover {covered:.1%}. The noise's std is {jnp.exp(learnt['log_std']):.2f}, and in truth 0.4.")

figure, axes = plt.subplot_mosaic("abcdefgh;TTTTTLLL", figsize=(10, 4.6), height_ratios=[1, 2.4], layout="constrained")
for name, frame in zip("abcdefgh", range(0, FRAMES, 3), strict=True):
    axes[name].imshow(images[0, frame].clip(0, 1), extent=(-16, 16, 16, -16))
    axes[name].plot(*tracks["through the filter"][0, frame, ::-1], "w+")
    axes[name].set(title=f"frame {frame}", xticks=[], yticks=[])
middle, reach = estimates.mean["place"][0, :, 1], 1.96 * estimates.std["place"][0, :, 1]
axes["T"].fill_between(range(FRAMES), middle - reach, middle + reach, alpha=0.2)
for (name, track), curve in zip(tracks.items(), (losses, rival_losses), strict=True):
    axes["T"].plot(track[0, :, 1], label=name)
    axes["L"].plot(curve, linewidth=0.6)
axes["T"].plot(places[0, :, 1], "k.", label="truth")
axes["T"].set(xlabel="frame", ylabel="pixels from the centre")
axes["T"].legend()
axes["L"].set(xlabel="training step", ylabel="minus the log density of the truth")
save(figure, options, "disc.png")
