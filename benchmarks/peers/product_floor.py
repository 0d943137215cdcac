"""A floor for the heat-bath move: its matrix product alone, in a scan on the same devices."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def seconds(
    moments: np.ndarray, replicas: int, steps: int, devices: list[jax.Device], repeats: int
) -> float:
    """The best time for `steps` products of (replica, 2·point) with `moments`, once compiled."""

    def on_one_device(terms: jax.Array, moments: jax.Array) -> jax.Array:
        def step(carry: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple[jax.Array, ...], None]:
            # One entry depends on the last product, so that none can be hoisted out of the loop.
            terms = carry[0].at[0, 0].set(jnp.tanh(carry[1][0, 0]))
            return (terms, jnp.matmul(terms, moments, precision=jax.lax.Precision.HIGHEST)), None

        scores = jnp.ones((len(terms), moments.shape[1]), terms.dtype)
        return jax.lax.scan(step, (terms, scores), length=steps)[0][1]

    mesh, specs = Mesh(np.array(devices), "replica"), (PartitionSpec("replica"), PartitionSpec())
    scan = jax.jit(
        jax.shard_map(on_one_device, mesh=mesh, in_specs=specs, out_specs=specs[0], check_vma=False)
    )
    terms = np.random.default_rng(0).standard_normal((replicas, len(moments))).astype(moments.dtype)
    inputs = jax.device_put((terms, moments), tuple(NamedSharding(mesh, spec) for spec in specs))
    compiled, times = scan.lower(*inputs).compile(), []
    for _ in range(repeats):
        began = time.perf_counter()
        compiled(*inputs).block_until_ready()
        times.append(time.perf_counter() - began)
    return min(times)
