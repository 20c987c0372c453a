"""The result folder of ``qpat image``."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qpat_fem.base.arrays import Bools
from qpat_fem.files.output import record
from qpat_fem.files.output.folder import staged
from qpat_fem.files.output.writing import write_images
from qpat_fem.geometry.image import Image


def write_pressure_images(
    folder: Path, images: Sequence[Image], outline: Bools, summary: dict[str, Any]
) -> None:
    """The images source by source, and the outline also as labels that an editor opens."""
    from PIL import Image as Picture

    pressure = np.array([x.values for x in images]).reshape(summary["sources"], -1, *outline.shape)
    with staged(folder, replaces_result=True) as stage:
        labels = outline.astype(np.uint8)
        write_images(stage, {"pressure": pressure, "outline": labels}, images[0], summary, [])
        np.save(stage / "outline.npy", labels)
        if outline.ndim == 2:
            Picture.fromarray(255 * labels.T[::-1]).save(stage / "outline.png")
        facts = {"format": record.FORMAT, "kind": "image", "regions": {}, **summary}
        facts |= {"spacing": images[0].spacing, "origin": images[0].origin}
        facts["files"] = sorted(file.name for file in stage.iterdir())
        record.write_summary(stage / record.SUMMARY, facts)
