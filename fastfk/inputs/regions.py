"""An operator may live on a *region* of its nodes. Data outside are ignored, even NaN."""

from typing import Any

import numpy as np

from fastfk.runtime.arrays import Array


def region_of(nodes: Any) -> Array | None:
    """A mask that broadcasts to the nodes' shape, or None for all of them."""
    return getattr(nodes, "_region", None)


def regions_of(operators: list[Any]) -> Array | None:
    """The same, stacked for the components of a system."""
    regions = [region_of(operator) for operator in operators]
    if all(region is None for region in regions):
        return None
    return np.array(
        [np.broadcast_to(True if r is None else r, operators[0].shape) for r in regions]
    )
