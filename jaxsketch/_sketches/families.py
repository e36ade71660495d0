"""The built-in families."""

from collections.abc import Mapping
from types import MappingProxyType

from jaxsketch._sketches.dense import achlioptas, gaussian, orthogonal, rademacher
from jaxsketch._sketches.fourier import srct, srft
from jaxsketch._sketches.hadamard import fjlt, srht
from jaxsketch._sketches.hashing import countsketch, shifted_sign, sparse_sign
from jaxsketch._sketches.sampling import row_sampling
from jaxsketch._sketches.sketch import Family

_ALL = (
    gaussian,
    rademacher,
    achlioptas,
    orthogonal,
    countsketch,
    sparse_sign,
    srht,
    srct,
    srft,
    fjlt,
    row_sampling,
    shifted_sign,
)

FAMILIES: Mapping[str, Family] = MappingProxyType({family.__name__: family for family in _ALL})
"""Every built-in family, by name."""
