"""JAX's default random numbers: Threefry-2×32 with 20 rounds (Salmon et al., 2011), bit for bit."""

from typing import Any

import jax
import numpy as np

from mfcjax.compiler.arrays import Value, each, from_nodes, scalars
from mfcjax.compiler.graph import U64, Node
from mfcjax.compiler.translate import Translator, Unhandled, result_type, rule

_U32 = np.dtype(np.uint32)
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def _words(pair: Node) -> list[Node]:
    return [(pair >> 32).to(_U32), pair.to(_U32)]


def _pair(high: Node, low: Node) -> Node:
    return (high.to(U64) << 32) | low.to(U64)


def _threefry(key: Node, counter: Node) -> Node:
    keys, (a, b) = _words(key), _words(counter)
    keys.append(keys[0] ^ keys[1] ^ _PARITY)
    a, b = a + keys[0], b + keys[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            a += b
            b = ((b << rotation) | (b >> (32 - rotation))) ^ a
        a, b = a + keys[group % 3], b + keys[(group + 1) % 3] + group
    return _pair(a, b)


def _stream(eqn: Any, keys: Value) -> np.ndarray:
    """For each key, the hashes of 0, 1, 2, … in the shape asked for."""
    if not jax.config.jax_threefry_partitionable:  # pyright: ignore[reportAttributeAccessIssue]
        raise Unhandled(" without jax_threefry_partitionable")
    count = int(np.prod(eqn.params["shape"]))
    hashes = [_threefry(key, key.like(i)) for key in scalars(keys).flat for i in range(count)]
    return from_nodes(hashes, eqn.outvars[0].aval.shape)


@rule("random_seed")
def _seed(context: Translator, eqn: Any, seeds: Value) -> Value:
    return each(lambda seed: (seed if seed.dtype.itemsize == 8 else seed.to(_U32)).to(U64), seeds)


@rule("random_fold_in")
def _fold_in(context: Translator, eqn: Any, keys: Value, numbers: Value) -> Value:
    return each(lambda key, number: _threefry(key, number.to(U64)), keys, numbers)


@rule("random_split")
def _split(context: Translator, eqn: Any, keys: Value) -> Value:
    return _stream(eqn, keys)


@rule("random_bits")
def _bits(context: Translator, eqn: Any, keys: Value) -> Value:
    dtype, pairs = result_type(eqn), _stream(eqn, keys)
    return pairs if dtype == U64 else each(lambda pair: Node.__xor__(*_words(pair)).to(dtype), pairs)


@rule("random_wrap")
def _wrap(context: Translator, eqn: Any, words: Value) -> Value:
    return each(_pair, scalars(words)[..., 0], scalars(words)[..., 1])


@rule("random_unwrap")
def _unwrap(context: Translator, eqn: Any, keys: Value) -> Value:
    return from_nodes([word for key in scalars(keys).flat for word in _words(key)], eqn.outvars[0].aval.shape)
