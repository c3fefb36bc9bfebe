"""The inputs and outputs of a plant as plain vectors, in which the Euclidean norm is that of L2."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

import attrs
import numpy as np

from galerkin.analysis.plant import Plant, coordinate_norms
from galerkin.errors import GalerkinError
from galerkin.integrators.factorization import dense
from galerkin.matrices.pencil import Matrices
from pde.pie_parts import Component

Names = str | Sequence[str] | None


@attrs.frozen(eq=False)
class PortMatrices:
    """The rest of ``d/dt (M a + Mw w) = A a + B w``, ``y = C a + D w``."""

    Mw: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray


@attrs.frozen
class Ports:
    """Chosen entries of a PIE's inputs and outputs. A function counts as its coordinates up to ``degree``."""

    inputs: tuple[tuple[int, Component], ...]
    outputs: tuple[tuple[int, Component], ...]
    degree: int

    @classmethod
    def of(cls, plant: Plant, inputs: Names, outputs: Names, degree: int) -> "Ports":
        """Choose inputs and outputs by name; None takes all."""
        layout = plant.pie.layout
        chosen = _chosen(layout.outputs, layout.vectors, outputs, "output")
        # The readout lists the states before the outputs.
        shifted = tuple((len(layout.states) + index, entry) for index, entry in chosen)
        return cls(_chosen(layout.inputs, layout.vectors, inputs, "input"), shifted, degree)

    def labels(self, entries: Sequence[tuple[int, Component]]) -> tuple[str, ...]:
        """Return a name for each coordinate of the inputs or of the outputs."""
        labels: list[str] = []
        numbers: dict[str, Iterator[int]] = defaultdict(itertools.count)
        for _, entry in entries:
            numbered = (f"{entry.name}[{next(numbers[entry.name])}]" for _ in range(self.degree + 1))
            labels += [entry.name] if entry.piece is None else numbered
        return tuple(labels)

    def matrices(self, matrices: Matrices) -> PortMatrices:
        """Return the matrices from those of a pencil whose degree is at least that of the ports."""
        columns, column_norms = self.coordinates(self.inputs, matrices.inputs)
        rows, row_norms = self.coordinates(self.outputs, matrices.readout.index)
        readout = row_norms[:, None] * dense(matrices.readout.matrix[rows])
        Mw, B = (dense(side.matrix[:, columns]) / column_norms for side in (matrices.left, matrices.right))
        return PortMatrices(Mw, B, readout[:, : matrices.size], readout[:, columns] / column_norms)

    def coordinates(
        self, entries: Sequence[tuple[int, Component]], places: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices of the entries' coefficients, and the norms of their polynomials."""
        indices = [places[index][: self.degree + 1] for index, _ in entries]
        norms = [coordinate_norms(entry, self.degree) for _, entry in entries]
        return np.concatenate([np.empty(0, int), *indices]), np.concatenate([[], *norms])


def _chosen(
    entries: Sequence[Component], vectors: Mapping[str, Sequence[str]], names: Names, kind: str
) -> tuple[tuple[int, Component], ...]:
    wanted = chosen_names(list(dict.fromkeys(entry.name for entry in entries)), vectors, names, kind)
    return tuple(
        (index, entry) for name in wanted for index, entry in enumerate(entries) if entry.name == name
    )


def chosen_names(
    known: Sequence[str], vectors: Mapping[str, Sequence[str]], names: Names, kind: str
) -> list[str]:
    """Return the named signals of a `kind`, or all for None. A vector stands for its components."""
    if names is not None and not isinstance(names, Iterable):
        raise GalerkinError(f"{kind}s must be a name or a list of names, not {names!r:.60}")
    given = known if names is None else [names] if isinstance(names, str) else list(map(str, names))
    wanted = [component for name in given for component in vectors.get(name, (name,))]
    if strangers := [name for name in wanted if name not in known]:
        raise GalerkinError(
            f"the system has no {kind} {strangers[0]!r}", f"its {kind}s: {', '.join(known) or 'none'}"
        )
    return wanted
