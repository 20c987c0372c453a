"""Roughly how long a fit will take, from its sizes and from a short trial of this machine.

The counts and the seconds here are typical of the fits in benchmarks/durations.py, which holds the
estimate against them. The seconds are those of one AMD Zen 5 core.
"""

import time

import numpy as np

from qpat_fem.base.parallel import largest
from qpat_fem.forward.discretisation import LightLink
from qpat_fem.geometry.modes import COUNT
from qpat_fem.inverse.problem import Problem

# Newton steps, and Hessian products in each: where the data fix every unknown by itself, and where
# fields can imitate each other. Intervals take further products.
_EASY, _HARD, _FOR_INTERVALS = (9, 4), (16, 10), 120
# Uncertain inputs take this many times the steps.
_ROUNDS = 2
# The steps of Born's and Rytov's methods.
_LINEAR = 5
# With pixels as unknowns, the light's mesh usually grows by this factor.
_REFINED = 2
# The solves of a whole fit in which the light is extrapolated.
_EXTRAPOLATED = 7
# Seconds of a solve: for each node and ordinate of a slab or, by dimension, of other light; and for
# any image.
_OF_A_SLAB, _OF_A_MESH, _OF_AN_IMAGE = 1.9e-7, {2: 2e-8, 3: 4.5e-8}, 1.5e-3
# Forward-peaked scattering takes this many times as long, and SUPG likewise.
_ANISOTROPIC, _SUPG = 2.5, 5
# What a Hessian product costs in solves, for a slab and for other light.
_DIFFUSED, _LOW_ORDER = 0.01, 0.4
# Seconds for each site: of a product per image and field, and of a step per pair of fields.
_PRODUCT, _STEP = 1e-7, 3e-6
# Seconds of a product for each detector, pixel and pulse.
_SOUND = 4e-9
# Seconds for loading the libraries and for writing the result, and those of the trial.
_START, _TRIAL = 2.0, 0.023


def duration(link: LightLink, problem: Problem, pairs: float) -> float:
    """In seconds, once the kernels are compiled.

    ``link`` is the light on the user's mesh. ``pairs`` counts the detectors times the pixels that
    they hear, and is 0 for images.
    """
    _, _, _, options, basis, tissue, factors, _, _ = problem
    settings, flat, world = link.settings, link.mesh.flat, link.domain.world
    images, fields, sites = int(np.prod(link.shape)), len(options.unknowns), basis.rows.count()
    kinds = {tissue.terms[name].coefficient for name in options.unknowns}
    steps, each = _HARD if len(kinds) > 1 or pairs else _EASY
    steps = steps if options.method == "nonlinear" else _LINEAR
    rounds = _ROUNDS if factors.inputs else 1
    steps *= rounds
    products = steps * each + _FOR_INTERVALS * options.uncertainty
    if factors.inputs or options.uncertainty:  # The large scales take half a product for each mode.
        products += (fields * COUNT + sum(map(len, factors.inputs.values()))) // 2

    nodes = link.domain.cell_count * link.domain.cells.nodes * _REFINED**options.on_pixels
    solve = nodes * float(str(settings["ordinates"]))
    solve *= _OF_A_SLAB if flat else _OF_A_MESH[link.domain.dim]
    if not flat:
        solve *= _ANISOTROPIC ** bool(settings["scattering_degree"])
        solve *= _SUPG ** (settings["scheme"] == "supg")
    solves = 2 * steps
    if flat and options.method == "nonlinear" and "scattering" not in kinds:
        solves = _EXTRAPOLATED * rounds
    light = (solves + products * (_DIFFUSED if flat else _LOW_ORDER)) * solve
    light += (solves + products) * _OF_AN_IMAGE
    # A slab's images are shared among the ranks. Other light divides its mesh as well.
    light *= -(-images // world.size) if flat else images / world.size

    rest = (steps + products) * (sites * (images + fields) * _PRODUCT + pairs * images * _SOUND)
    rest += steps * sites * fields**2 * _STEP
    return (_START + light + rest / basis.rows.comm.size) * largest(world, _pace())


def in_words(seconds: float) -> str:
    """To the one digit that an estimate has."""
    length, unit = next(
        x for x in ((3600, "h"), (60, "min"), (1, "s")) if seconds > 1.5 * x[0] or x[0] == 1
    )
    return f"{float(f'{seconds / length:.1g}'):g} {unit}"


def _pace() -> float:
    """How many times as long this machine takes for some work of the interpreter and the memory."""
    values, times = np.linspace(0, 1, 1 << 20), []
    for _ in range(3):
        begun = time.perf_counter()
        sum(x * x for x in range(300_000))
        for _ in range(4):
            np.sqrt(values, out=values).sum()
        np.sin(values[: 1 << 18]).argsort()
        times.append(time.perf_counter() - begun)
    return min(times) / _TRIAL
