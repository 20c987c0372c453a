"""The light of a fit: on the section of a slice wherever that is possible, and else on the body."""

import numpy as np

from qpat_fem.forward.experiment import Experiment
from qpat_fem.forward.light_mesh import LightMesh
from qpat_fem.forward.slab import slab_of, suits
from qpat_fem.forward.slab_transport import SlabFluence, SlabTransport
from qpat_fem.forward.transport import Fluence, Resolution, Transport
from qpat_fem.model.medium import Medium
from qpat_fem.model.tissue import Tissue
from qpat_fem.transport.ordinates import ordinates

type LightLink = Transport | SlabTransport


class Discretisation:
    """For a starting medium. ``thickness`` is that of the data's slab, if the unknowns are 2D.

    With ``follows``, the fit is a further frame. It then takes over the slab's equations and their
    light from the experiment's last fit, if that had the same start. ``doubt`` is the share by
    which the scattering may change without a new Resolution.
    """

    def __init__(
        self,
        experiment: Experiment,
        start: Medium,
        thickness: float | None,
        *,
        follows: bool = False,
        doubt: float = 0.0,
    ) -> None:
        self._experiment, self._start, self._planar = experiment, start, thickness is not None
        earlier, experiment.slab_links = experiment.slab_links, []
        #: The equations on the user's section, and then any on its latest refinement.
        self._links: list[SlabTransport] = []
        if thickness is None or experiment.domain.section is None:
            return
        if follows and earlier and suits(earlier[0].slab, experiment, start, thickness):
            self._links = earlier
        elif (slab := slab_of(experiment, start, thickness, doubt)) is not None:
            count = len(ordinates(3, experiment.options.ordinates))
            resolution = Resolution(LightMesh.of_section(experiment.domain), count, slab.beyond)
            tissue = resolution.mesh.sample(start, experiment.wavelengths)
            self._links = [SlabTransport(resolution, tissue, slab, experiment.mirrors)]

    def at(self, resolution: Resolution | None) -> tuple[LightLink, Tissue]:
        """The equation, and the start on its cells; by default on the user's own mesh."""
        experiment, links = self._experiment, self._links
        if not links:
            # The mirror at z = 0 will do only if the unknowns do not depend on z.
            return experiment.discretise(self._start, resolution, may_fold=self._planar)
        resolution = resolution or links[0].resolution
        tissue = resolution.mesh.sample(self._start, experiment.wavelengths)
        if resolution not in (x.resolution for x in links):
            del links[1:]
            links.append(SlabTransport(resolution, tissue, links[0].slab, experiment.mirrors))
        return next(x for x in links if x.resolution == resolution), tissue

    def refined(self, first: Resolution, refinements: list[list[int]]) -> Resolution:
        """The first resolution after the refinements of an earlier fit."""
        for link in reversed(self._links):
            if [x.tolist() for x in link.mesh.refinements] == refinements:
                return link.resolution
        mesh = first.mesh
        for marked in refinements:
            mesh = mesh.refined(np.asarray(marked))
        return first._replace(mesh=mesh)

    def hand_on(self, link: LightLink, light: Fluence | SlabFluence) -> None:
        """Leave a slab's equations and last light with the experiment, for a further frame."""
        if isinstance(link, SlabTransport) and isinstance(light, SlabFluence):
            link.handed_on = light.solutions
        self._experiment.slab_links = self._links
