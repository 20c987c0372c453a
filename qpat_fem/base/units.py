"""Units of length."""

from qpat_fem.base.errors import unknown_name

_CENTIMETRES = {"mm": 0.1, "cm": 1.0, "m": 100.0}


def centimetres(length_unit: str) -> float:
    """How many centimetres the unit is."""
    if length_unit not in _CENTIMETRES:
        raise unknown_name("length_unit", length_unit, _CENTIMETRES)
    return _CENTIMETRES[length_unit]
