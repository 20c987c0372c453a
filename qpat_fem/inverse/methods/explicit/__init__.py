"""Reconstructions in media that do not scatter, where light travels along straight lines."""

from qpat_fem.inverse.methods.explicit.choice import check_data
from qpat_fem.inverse.methods.explicit.methods import reconstruct_explicitly

__all__ = ["check_data", "reconstruct_explicitly"]
