"""Which states and signals of a model are independent of the others, by its structure.

A learned entry links two states even while it is zero, since it needs its gradient.
"""

import numpy as np
from torch import Tensor, nn

from torchbellman.maths.blocks import Blocks, groups_of
from torchbellman.maths.tracing import can_read
from torchbellman.models.quantities.sources import Value

# Where a matrix may be other than zero. `None` is the diagonal.
Links = np.ndarray | None


def links_of(source: nn.Module | None, value: Tensor) -> Links:
    """Of a quantity from `source` that was resolved to this `value`."""
    if value.ndim < 4:
        return None
    if can_read() and not value.requires_grad:
        return (value != 0).flatten(0, 1).any(0).cpu().numpy()
    return source.links() if isinstance(source, Value) else np.ones(value.shape[2:], bool)


def independent_blocks(
    states: int, signals: int, among_states: list[Links], design: Links, among_signals: Links
) -> tuple[Blocks, Blocks] | None:
    """Of the states and of the signals, unless padding them to one size would eat up the gain."""
    if design is None and among_signals is None and all(links is None for links in among_states):
        return Blocks(states, 1), Blocks(states, 1)
    links = np.zeros((states + signals,) * 2, bool)
    for linked in among_states:
        links[:states, :states] |= False if linked is None else linked
    links[states:, :states] = np.eye(states) if design is None else design
    links[states:, states:] = False if among_signals is None else among_signals
    groups = groups_of(links)
    # Groups are numbered by their first members. Signals that see no state may go anywhere.
    count = int(groups[:states].max()) + 1
    blocks = Blocks.of(groups[:states], count), Blocks.of(groups[states:] % count, count)
    return blocks if count > 1 and count * blocks[0].width <= 2 * states else None
