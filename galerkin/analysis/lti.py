"""A SciPy state-space model whose poles, zeros and frequency response come from its matrices.

SciPy computes all three from the coefficients of polynomials, which are useless past some twenty states.
"""

from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy import signal

from galerkin.analysis.plant import MARGINAL, SLOW
from galerkin.errors import GalerkinError

# SciPy's class for continuous time, which it does not export.
_Continuous: Any = type(signal.StateSpace(0, 0, 0, 0))
# A zero this many times as large as the fastest pole is one at infinity, moved by rounding.
_INFINITE = 1e9


def frequency_response(A: np.ndarray, B: np.ndarray, C: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return ``C (s - A)^-1 B`` as ``[point, output, input]``; infinite at a pole."""
    values = np.zeros((len(points), len(C), B.shape[1]), complex)
    if len(A) == 0:
        return values
    T, Q = scipy.linalg.rsf2csf(*scipy.linalg.schur(A))
    B, C, poles, shifted = Q.conj().T @ B, C @ Q, T.diagonal(), np.asfortranarray(-T)
    for value, s in zip(values, points, strict=True):
        np.fill_diagonal(shifted, s - poles)
        solved, singular = scipy.linalg.lapack.ztrtrs(shifted, B)
        value[:] = np.inf if singular else C @ solved
    return values


class StateSpaceModel(_Continuous):
    """The result of ``galerkin.state_space``: a ``scipy.signal.StateSpace`` in continuous time.

    Attributes:
        error_bound: for a reduced model, a bound on its distance from the system's transfer function at all
            frequencies, in the 2-norm; otherwise None.
    """

    error_bound: float | None = None

    @property
    def poles(self) -> np.ndarray:
        """The eigenvalues of A."""
        return np.linalg.eigvals(self.A)

    @property
    def zeros(self) -> np.ndarray:
        """The finite eigenvalues of Rosenbrock's system matrix."""
        if self.inputs != self.outputs:
            raise GalerkinError(
                f"zeros need as many inputs as outputs, not {self.inputs} and {self.outputs}",
                "choose them with inputs= and outputs=",
            )
        size = np.abs(self.poles).max(initial=0) or 1.0
        B, C = (size / (np.abs(part).max(initial=0) or size) for part in (self.B, self.C))
        matrix = np.block([[self.A, B * self.B], [C * self.C, B * C * self.D]])
        mass = np.diag([1.0] * len(self.A) + [0.0] * self.inputs)
        top, bottom = scipy.linalg.eigvals(matrix, mass, homogeneous_eigvals=True)
        finite = np.abs(top) < _INFINITE * size * np.abs(bottom)
        zeros = top[finite] / bottom[finite]
        if np.isrealobj(matrix):  # the two members of a pair differ by rounding
            upper = zeros[zeros.imag > 0]
            zeros = np.concatenate([zeros[zeros.imag == 0], upper, upper.conj()])
        return zeros if zeros.imag.any() else zeros.real

    def to_zpk(self, **options: Any) -> Any:
        """Return the zeros, poles and gain of a model with one input and one output."""
        if options or self.D.shape != (1, 1):
            return super().to_zpk(**options)
        zeros, poles = self.zeros, self.poles
        sizes = np.abs(poles)
        s = SLOW * sizes[sizes > MARGINAL * sizes.max(initial=0)].min(initial=1.0)
        product = np.exp(np.log(s - poles).sum() - np.log(s - zeros).sum())
        gain = (frequency_response(self.A, self.B, self.C, np.array([s])) + self.D).item() * product
        return signal.ZerosPolesGain(zeros, poles, gain if np.iscomplexobj(self.A) else gain.real)

    def freqresp(self, w: ArrayLike | None = None, n: int = 10000) -> tuple[np.ndarray, np.ndarray]:
        """Return the frequencies and the response there, as ``[frequency, output, input]`` for several."""
        omega = signal.findfreqs([], self.poles, n, kind="zp") if w is None else np.atleast_1d(w)
        values = frequency_response(self.A, self.B, self.C, 1j * omega) + self.D
        return omega, values[:, 0, 0] if self.D.shape == (1, 1) else values

    def bode(self, w: ArrayLike | None = None, n: int = 100) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the frequencies, the gain in dB and the phase in degrees."""
        omega, values = self.freqresp(w, n)
        with np.errstate(divide="ignore"):
            return omega, 20 * np.log10(np.abs(values)), np.degrees(np.unwrap(np.angle(values), axis=0))

    # SciPy joins only models of one class, and returns its own.
    def __add__(self, other: Any) -> Any:
        return _own(_plain(self) + _plain(other))

    def __radd__(self, other: Any) -> Any:
        return _own(_plain(other) + _plain(self))

    def __mul__(self, other: Any) -> Any:
        return _own(_plain(self) * _plain(other))

    def __rmul__(self, other: Any) -> Any:
        return _own(_plain(other) * _plain(self))

    def __neg__(self) -> Any:
        return _own(-_plain(self))


def _plain(model: Any) -> Any:
    if isinstance(model, StateSpaceModel):
        return signal.StateSpace(model.A, model.B, model.C, model.D)
    return model


def _own(model: Any) -> StateSpaceModel:
    return StateSpaceModel(model.A, model.B, model.C, model.D)
