"""Why the steps shrank to nothing."""

from collections.abc import Sequence

import numpy as np

from galerkin.methods.elements.element import polynomials
from galerkin.methods.elements.model import Model
from galerkin.methods.elements.run import Slab
from galerkin.methods.elements.watch import Watch

_FAILURES = {
    "undefined": (
        "the equations have no value there. Look for a logarithm, a root, a division or a callable whose "
        "argument leaves its range"
    ),
    "singular": (
        "the equations do not determine the solution there. Look for an equation that repeats another, or a "
        "coefficient that vanishes"
    ),
    "diverged": (
        "the nonlinear equations have no solution nearby. Look for a condition or constraint that cannot be "
        "met, or give a state without a time derivative an initial value as a first guess"
    ),
    "rough": "the solution changes faster than any step can follow. Look for an infinite coefficient",
}


def why_collapsed(model: Model, slabs: Sequence[Slab], failure: str, watch: Watch) -> str:
    """Return the cause, given why the last step failed and what was watched on the way."""
    weakest, reversal = watch.weakest, watch.reversal * (failure != "undefined")
    if len(slabs) < 2 or failure not in _FAILURES:
        return (reversal or _FAILURES[failure]) if failure in _FAILURES else failure
    last = slabs[-1]
    earlier = next((slab for slab in slabs[::-1] if slab.start < 0.99 * last.stop), slabs[0])
    count = len(model.shown_states)
    growth = last.sizes[:count] / np.maximum(earlier.sizes[:count], 1e-290)
    haste = np.array([_speed(last, k) / max(_speed(earlier, k), 1e-290) for k in range(count)])
    k = int(growth.argmax() if growth.max() > 1.5 else haste.argmax())
    name = model.quantities[k].name
    if last.sizes[k] > 1e250:
        return f"{name} grows beyond the range of floating point. Lower t_end"
    if growth[k] > 1.5 and haste[k] > 1e3:
        return f"{name} blows up{_place(model, last, k, 0)}, where |{name}| has reached {last.sizes[k]:.3g}"
    if weakest[0] < 1e-3:
        return f"{weakest[1]} falls to zero and would turn negative, which makes the problem ill-posed"
    if haste[k] > 1e3 and failure != "singular":
        if model.transport and np.diff(last.edges).min() < 1e-8 * np.ptp(last.edges):
            return f"the slope of {name} blows up{_place(model, last, k, 1)}: a shock forms. Add diffusion"
        if not reversal:
            return f"the rate of {name} blows up{_place(model, last, k, 1)}, while {name} stays bounded"
    return reversal or _FAILURES[failure]


def _speed(slab: Slab, k: int) -> float:
    return float(np.abs(slab.series[k][..., 1]).sum(axis=1).max() / (slab.stop - slab.start))


def _place(model: Model, slab: Slab, k: int, in_t: int) -> str:
    """Say where a quantity, or its change in the step, is largest."""
    if not model.quantities[k].node.in_space:
        return ""
    series, shares = slab.series[k][..., in_t], np.linspace(0, 1, 33)
    values = np.abs(series @ polynomials(shares, series.shape[1]).T)
    element, node = np.unravel_index(values.argmax(), values.shape)
    place = slab.edges[element] + np.diff(slab.edges)[element] * shares[node]
    digits = 4 - int(np.floor(np.log10(np.ptp(slab.edges))))
    return f" near x = {round(place, digits):g}"
