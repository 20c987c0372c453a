"""The iterative methods by name. The explicit one shares nothing with them but its input."""

from qpat_fem.inverse.methods.born import Born
from qpat_fem.inverse.methods.linear import Rytov
from qpat_fem.inverse.methods.method import Method
from qpat_fem.inverse.methods.nonlinear import Nonlinear

METHODS: dict[str, type[Method]] = {"nonlinear": Nonlinear, "born": Born, "rytov": Rytov}
