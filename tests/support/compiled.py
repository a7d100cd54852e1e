"""A function of scalars on columns of values: by our compiler, and by JAX an operation at a time."""

import jax

from mfcjax.compiler import program


def native(function, *columns, shared=(), hot=False):
    source = program.source(lambda row, shared: function(*row, *shared), len(columns), shared, hot)
    return program.Executable(source.compiled())(len(columns[0]), list(columns), shared)


def by_jax(function, *columns):
    """Without XLA's algebra, which would fuse and rearrange."""
    options = {"xla_backend_optimization_level": 0, "xla_disable_hlo_passes": "algsimp"}
    return jax.jit(jax.vmap(function, out_axes=-1)).lower(*columns).compile(options)(*columns)
