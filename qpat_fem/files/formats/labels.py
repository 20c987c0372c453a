"""The regions and boundary patches of a mesh, from its file's groups, tags or fields."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qpat_fem.base.arrays import Ints, pair_rows
from qpat_fem.base.errors import InputError, warn_user
from qpat_fem.files.formats.raw_mesh import Block, Fields
from qpat_fem.files.reading import choose
from qpat_fem.geometry.domain import UNLABELLED

# What other programs call the cell field that holds the region numbers.
_LABEL_FIELDS = re.compile(
    r"gmsh:physical|\w+:(ref|index)|name_to_read|cellentityids"
    r"|(cell_?)?(region|label|tag|marker|material|subdomain|tissue)s?(_?ids?)?"
)


def label_field(fields: Fields, wanted: str | None) -> str | None:
    """The field with the region numbers: the wanted one, one of a usual name, or the only ints."""
    if wanted is not None:
        return choose("field for the labels", wanted, fields)
    known = [name for name in fields if _LABEL_FIELDS.fullmatch(name.lower())]
    known = [name for name in known if not (np.nan_to_num(fields[name]) % 1).any()]
    whole = [name for name, values in fields.items() if values.dtype.kind in "iu"]
    whole = [name for name in whole if not name.startswith(("gmsh:", "vtk"))]
    return known[0] if known else whole[0] if len(whole) == 1 else None


def from_tag_sets(sets: Fields) -> NDArray[Any]:
    """The region numbers: of all the sets if they share no cell and no number, else of one."""
    values = np.array(list(sets.values()), float)
    numbers = np.concatenate([np.unique(row[~np.isnan(row)]) for row in values])
    if np.isfinite(values).sum(axis=0).max() <= 1 and len(set(numbers)) == len(numbers):
        return np.fmax.reduce(values)
    usual = [name for name in sets if _LABEL_FIELDS.fullmatch(name.lower())]
    chosen = (usual or list(sets))[0]
    if len(usual) != 1:
        warn_user(
            f"the mesh has several sets of cell tags ({', '.join(sets)}), and the regions are "
            f"taken from {chosen!r}. Choose one with labels."
        )
    return sets[chosen]


def from_groups(blocks: Sequence[Block]) -> Ints:
    """The blocks' own labels, end to end."""
    return np.concatenate(
        [np.full(len(b.nodes), UNLABELLED) if b.labels is None else b.labels for b in blocks]
    )


def whole_numbers(values: NDArray[Any], name: str | None) -> Ints:
    """Labels from the values of a field. NaN is no label."""
    values = np.nan_to_num(values.astype(float), nan=UNLABELLED)
    if (values % 1).any():
        raise InputError(f"{name or 'the labels'} must hold whole numbers to mark regions.")
    return values.astype(np.int64)


def drop_repeats(nodes: Ints, labels: Ints) -> tuple[Ints, Ints, list[int]]:
    """Each element's first row, its label, and the labels that lost an element to another.

    An element in several groups goes to the smallest, so that a part stands out from the whole.
    """
    keys = np.sort(nodes, axis=1)
    if (pair_rows(keys) < 0).all():
        return np.arange(len(nodes)), labels, []
    _, first, element = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    _, group, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    order = np.lexsort((labels, sizes[group], labels == UNLABELLED))
    winners = labels[order[np.unique(element.ravel()[order], return_index=True)[1]]]
    losers = np.unique(labels[(winners[element.ravel()] != labels) & (labels != UNLABELLED)])
    return np.sort(first), winners[np.argsort(first)], losers.tolist()


def patches(facets: Ints, labels: Ints, outer: Ints, names: dict[str, int]) -> tuple[Ints, Ints]:
    """The labelled facets that are among the ``outer`` ones, whose rows are sorted.

    Updates ``names`` where patches overlap.
    """
    facets = np.sort(facets, axis=1)
    distinct, which = np.unique(facets, axis=0, return_inverse=True)
    real = pair_rows(np.vstack([distinct, outer]))[which.ravel()] >= 0
    facets, labels = facets[real], labels[real]
    kept, labels, losers = drop_repeats(facets, labels)
    for loser in losers:
        # What is left of the patch must not answer to its name: it would light only a part.
        name = next((name for name, number in names.items() if number == loser), str(loser))
        rest = max([*labels, *losers, *names.values()]) + 1
        labels = np.where(labels == loser, rest, labels)
        names.pop(name, None)
        names[f"{name}_rest"] = rest
        warn_user(
            f"the boundary patch {name!r} overlaps smaller ones. What they leave of it is called "
            f"'{name}_rest'; list the parts to light all of it."
        )
    return facets[kept], labels
