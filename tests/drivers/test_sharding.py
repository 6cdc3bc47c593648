import re
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import kcqf_jax as kx

from .. import linear
from ..linear import KEY, METHODS, assert_same, mesh_of

SYSTEM, MODEL = linear.vector()
YS = np.stack([SYSTEM.readings(gaps=0.2, seed=seed) for seed in range(5)]).astype(np.float32)


@pytest.mark.long
@pytest.mark.parametrize(
    "method, shape, names",
    [
        (kx.KCQF(333, 3), (2, 2), ("runs", "samples")),
        (kx.KCQF(50, 2, per_component=True), (4,), ("samples",)),
        (kx.KCQF(333, "all"), (3,), ("samples",)),
        (METHODS["particle"], (4,), ("runs",)),
        (kx.CellKCQF(150, 30), (2, 2), ("runs", "samples")),
    ],
    ids=["both", "some devices idle", "all", "particle", "cells"],
)
def test_a_mesh_changes_nothing(method, shape, names):
    sharded = kx.run_batch(method, MODEL, YS, key=KEY, mesh=mesh_of(shape, names))
    assert_same(sharded, kx.run_batch(method, MODEL, YS, key=KEY))


@pytest.mark.long
@pytest.mark.parametrize("method", [kx.KCQF(100, 2), kx.CellKCQF(100, 5)], ids=["KCQF", "cells"])
def test_gradients_through_a_mesh(method):
    def loss(r, mesh):
        return kx.run_batch(method, kx.systems.example_a(r=r, b=r), YS[:1, :4, 0], key=KEY, mesh=mesh).cov.sum()

    mesh = mesh_of((2, 2), ("runs", "samples"))
    assert jax.grad(loss)(2.0, mesh) == pytest.approx(float(jax.grad(loss)(2.0, None)), rel=1e-3)


@pytest.mark.long
def test_each_device_holds_only_its_samples_and_only_sums_cross():
    mesh = mesh_of((4,), ("samples",))
    call = jax.jit(lambda ys: kx.run_batch(kx.KCQF(4 * 7 * 1024, 3), MODEL, ys, key=KEY, mesh=mesh).mean)
    program = call.lower(YS).compile().as_text()
    assert "7168]" in program and "28672]" not in program
    crossing = re.findall(r"= (.*?) all-(?:gather|reduce|to-all)", program)
    sizes = [
        np.prod([int(n) for n in shape.split(",")]) for line in crossing for shape in re.findall(r"\[([\d,]+)\]", line)
    ]
    assert sizes and max(sizes) <= 4 * 5 * 9  # devices x runs x sums


@pytest.mark.long
def test_two_processes(monkeypatch):
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    isolated = ["unshare", "-n", "-u", "sh", "-c"]
    setup = "hostname localhost && ip link set lo up"
    if not shutil.which("unshare") or subprocess.run([*isolated, setup], capture_output=True).returncode:
        pytest.skip("no network namespace can be made here: that takes Linux, root, unshare and ip")
    script = Path(__file__).parents[2] / "examples" / "many_hosts.py"
    one = 'timeout 150 "$0" "$1" --coordinator localhost:12355 --processes 2 --process'
    command = f"{setup} && {{ {one} 1 & {one} 0; first=$?; wait $! && exit $first; }}"
    result = subprocess.run([*isolated, command, sys.executable, script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    differences = re.findall(r"2 processes.*difference from one device: (\S+)", result.stdout)
    assert len(differences) == 2 and max(map(float, differences)) < 1e-2


def with_memory(a):
    process = kx.noise.Sum(kx.systems.example_b(steps=12, length=a).process_noise, kx.noise.FractionalGaussian(0.7))
    return kx.Model(
        kx.Normal(std=a), MODEL_A.transition, process, MODEL_A.measurement, kx.noise.AR([0.5], kx.Normal(std=a))
    )


MODEL_A = kx.systems.example_a()
LOWERED = {
    name: (method, lambda a: SYSTEM.model(kx.Normal(jnp.zeros(2), std=a), MODEL.measurement_noise), YS)
    for name, method in METHODS.items()
}
LOWERED["auto, with memory"] = (kx.KCQF(64, "auto", gradient_steps=2), with_memory, YS[..., 0])
LOWERED["particle, with keys"] = (
    kx.ParticleFilter(64, "residual", n_keys=2),
    lambda a: SYSTEM.model(*[kx.noise.AR([0.5], kx.Normal(jnp.zeros(2), std=a))] * 2),
    YS,
)


@pytest.mark.long
@pytest.mark.parametrize("name", LOWERED)
def test_lowers_for_accelerators_at_full_precision_with_no_callback(name):
    method, build, ys = LOWERED[name]
    loss = lambda a: kx.run_batch(method, build(a), ys, key=KEY).cov.sum()
    program = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["cuda", "tpu"])(1.0).mlir_module()
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)", program)
    assert all("HIGHEST" in line for line in program.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.long
@pytest.mark.parametrize("name", ["EKF", "KCQF", "cells", "particle"])
def test_calls_inside_a_users_shard_map(name):
    """The gradient is by a parameter that all devices share, so their parts of it must be added up."""
    method, by_run, whole = linear.METHODS[name], PartitionSpec("mine"), PartitionSpec()
    ys, keys = kx.simulate(kx.systems.local_level(), 5, runs=4, key=KEY).measurements, jax.random.split(KEY, 4)

    def results(q, ys, keys):
        model = kx.systems.local_level(q=q)
        state = kx.start(method, model, key=keys, runs=len(ys))
        means = kx.run_batch(method, model, ys, key=keys).mean, kx.advance(method, model, state, ys)[1].mean
        return kx.log_likelihood(method, model, ys, key=keys, batched=True), means

    def with_gradient(function):
        def total(q):
            scores, means = function(q, ys, keys)
            return scores.sum(), means

        return jax.jit(jax.value_and_grad(total, has_aux=True))(1500.0)

    mesh = mesh_of((2,), ("mine",), axis_types=(jax.sharding.AxisType.Auto,))
    sharded = jax.shard_map(results, mesh=mesh, in_specs=(whole, by_run, by_run), out_specs=by_run)
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-3), with_gradient(sharded), with_gradient(results))
