"""The few functions that take most of the filter's time, gathered so that compiled twins can stand in.

They are pure functions of arrays. Every decision, threshold and memory is elsewhere, and is written once.
"""

from collections.abc import Callable
from typing import NamedTuple

from tangentd.arrays import Floats, Ints
from tangentd.filtering import samples
from tangentd.filtering.pileup import descent
from tangentd.filtering.surfaces import Nearest, Surfaces


class Kernel(NamedTuple):
    project: Callable[..., Floats]
    project_and_subtract: Callable[..., tuple[Floats, Floats]]
    residual_sums: Callable[..., Floats]
    find_rises: Callable[..., samples.Rises]
    largest_steps: Callable[..., Ints]
    nearest: Callable[..., Nearest]
    descend: Callable[..., descent.Descent]
    lengths: Callable[..., Floats]


NUMPY = Kernel(
    project=samples.project,
    project_and_subtract=samples.project_and_subtract,
    residual_sums=samples.residual_sums,
    find_rises=samples.find_rises,
    largest_steps=samples.largest_steps,
    nearest=Surfaces.nearest,
    descend=descent.descend,
    lengths=descent.lengths,
)
