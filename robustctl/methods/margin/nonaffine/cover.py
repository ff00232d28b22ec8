"""The certificate that a ball of parameters holds no root on the boundary."""

from dataclasses import dataclass

LEAF = -1


@dataclass(frozen=True)
class Tree:
    """For each cell in the order of `Walk`, the variable that is halved, or LEAF.

    Each leaf has a row of `separators`: a multiplier for each equation and, unless the ball is a
    box, one for each parameter.
    """

    cuts: tuple[int, ...]
    separators: tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Cover:
    """One tree for each of the family's conditions, in their order."""

    trees: tuple[Tree, ...]
