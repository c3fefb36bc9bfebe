"""The error of a run at all places and times: what its steps show, and its difference to another run."""

from typing import NamedTuple

import numpy as np

from galerkin.fields import Interval
from galerkin.methods.elements.element import polynomials
from galerkin.methods.elements.run import Run, Slab
from galerkin.methods.elements.task import Task
from opvar.kernels.series import EPS

_ROUNDING = 16 * EPS
# Where each element is sampled: irregularly, and inside it, as a function may jump at an edge.
_SHARES = np.array([0.001, 0.06, 0.19, 0.37, 0.54, 0.73, 0.91, 0.999])
# A layer may be reported for this many windows of looser tolerance.
_WINDOWS = 30


class Estimate(NamedTuple):
    """The relative `error` holds outside the `rough_times`. `local` is the part that single steps show."""

    error: float
    local: float
    rough_times: tuple[Interval, ...] = ()


def differences(run: Run, other: Run) -> np.ndarray:
    """Return ``[slab, quantity]``: the largest difference at a time in each slab, and at the end."""
    found = np.zeros((len(run.slabs), len(run.scales)))
    for k, slab in enumerate(run.slabs):
        # A step is least accurate at its start. Among many like steps, one time in each is enough.
        growing = k < 3 or slab.stop - slab.start > 2 * (slab.start - run.slabs[k - 1].start)
        shares = (1e-3, 0.57) if growing or len(run.slabs) < 8 else ((1e-3, 0.57)[k % 2],)
        for share in shares + (1.0,) * (slab is run.slabs[-1]):
            time = slab.start + share * (slab.stop - slab.start)
            gaps = (
                _gaps(slab, other.slab_at(time), time)
                if time <= other.stops[-1] * (1 + 1e-15)
                else slab.sizes
            )
            found[k] = np.maximum(found[k], gaps)
    return found


def _gaps(slab: Slab, other: Slab, time: float) -> list[float]:
    edges, ours = slab.at(time)
    their_edges, theirs = other.at(time)
    widths = np.diff(edges)[:, None]
    owners = np.searchsorted(their_edges[1:-1], edges[:-1, None] + widths * _SHARES)
    shares = ((edges[:-1, None] - their_edges[owners]) + widths * _SHARES) / np.diff(their_edges)[owners]
    our_basis, their_basis = (
        polynomials(_SHARES, slab.degrees.max() + 1),
        polynomials(shares, other.degrees.max() + 1),
    )
    return [
        np.abs(a @ our_basis.T - (b[owners] * their_basis).sum(axis=2) if a.size > 1 else a - b).max()
        for a, b in zip(ours, theirs, strict=True)
    ]


def estimate(run: Run, gaps: np.ndarray, tol: float, task: Task, patience: float = 1.0) -> Estimate:
    """Return the error, given the `gaps` that count as such. Layers may be `patience` times longer."""
    starts, t_end = np.array([slab.start for slab in run.slabs]), run.stops[-1]
    restarts = task.restarts[task.restarts <= starts[-1]]
    latest = np.searchsorted(restarts, starts, "right") - 1
    lengths = np.diff(restarts, append=t_end)
    room = np.minimum(
        patience * _WINDOWS * np.array([task.window(each) for each in lengths]),
        lengths / 5,
    )
    early = run.stops - restarts[latest] < room[latest]
    # Before a blow-up a small error in time is a large one in value.
    final = (starts > 0.99 * t_end) & (run.halt is not None and not run.halt.exhausted)
    sizes = np.array([slab.sizes for slab in run.slabs])
    settled = ~(early | final)
    scales = _scales(run, sizes, settled)
    local = np.array([slab.errors for slab in run.slabs]) / scales
    # A step that damps what the one before it left starts with more than its last coefficients show.
    local[1:] = np.maximum(local[1:], np.minimum(8 * local[1:], local[:-1] / 10))
    errors = np.maximum(local, gaps / scales).max(axis=1)
    bad = errors > max(tol, 3 * errors[settled].max(initial=0))
    holds, rough = np.ones(len(errors), bool), []
    for restart in np.unique(latest[bad & early]):
        inside = np.flatnonzero(latest == restart)
        last = inside[(bad & early)[inside]][-1]
        holds[inside[0] : last + 1] = False
        rough.append((float(restarts[restart]), float(run.stops[last])))
    if (bad & final).any():
        holds[(bad & final).argmax() :] = False
        rough.append((float(starts[(bad & final).argmax()]), float(t_end)))
    return Estimate(
        float(errors[holds].max(initial=_ROUNDING)), float(local[holds].max(initial=0)), tuple(rough)
    )


def _scales(run: Run, sizes: np.ndarray, settled: np.ndarray) -> np.ndarray:
    """A flux that is huge in a layer, or a state before its blow-up, must not flatter the other times."""
    peaks = sizes.max(axis=0)
    usual = sizes[settled].max(axis=0, initial=0)
    swollen = (peaks > 10 * usual) & (usual > 1e-6 * peaks * (run.halt is None)) & (run.scales <= peaks)
    return np.where(swollen, np.maximum(usual, sizes), run.scales)
