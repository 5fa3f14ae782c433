"""Sobol points under Owen's nested uniform scrambling.

The points are SciPy's. Each replicate scrambles them afresh, so that every binary digit of a
coordinate is flipped by a random function of the digits before it. That keeps the points evenly
spread, makes each of them uniform on the unit cube, and gives a replicate's mean a nearly normal
law, which a random digital shift does not. With the digits in reverse order, additions and
multiplications are such functions, as they carry upward only. This is the hash-based scrambling of
Laine and Karras. It runs on the host and inside compiled programs alike.
"""

import functools
import threading

import numpy as np
from numpy.typing import NDArray
from scipy.stats import qmc

from malliax._arrays import array_module
from malliax._types import Array

#: The most points of a replicate, and the most coordinates of a point.
POINTS, COORDINATES = 1 << 15, 80
_Word = np.uint32
_loading = threading.Lock()


def _reversed(x: Array) -> Array:
    """Each 32-bit word with its bits in the opposite order."""
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = (x >> _Word(shift)) & _Word(mask) | (x & _Word(mask)) << _Word(shift)
    return x >> _Word(16) | x << _Word(16)


@functools.cache
def sobol_words() -> NDArray[np.uint32]:
    """The points, with shape (`POINTS`, `COORDINATES`), as `scrambled` takes them."""
    # SciPy loads its direction numbers at the first use, and two threads at once corrupt them.
    with _loading:
        points = qmc.Sobol(COORDINATES, scramble=False, bits=32).random(POINTS)
    return np.asarray(_reversed((points * 2.0**32).astype(_Word)))


def scrambled(words: Array, keys: Array) -> Array:
    """Uniform numbers, from `sobol_words` and two random words for each on a last axis."""
    first, second = keys[..., 0], keys[..., 1]
    x = (words + first) * (second | _Word(1))
    x = (x ^ x * _Word(0x9E3779B2)) + second
    x = _reversed(x ^ x * _Word(0x6A09E666))
    # A signed word is quicker to convert, and flipping the first digit is a scrambling too.
    return array_module(x).asarray(x).view(np.int32) * 2.0**-32 + (0.5 + 2.0**-33)
