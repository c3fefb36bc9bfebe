# %% [markdown]
# # Lesson 3: from operator to matrix
#
# On Chebyshev coefficients an operator is a matrix. We look at its shape, solve with it, and watch its
# eigenvalues converge.
#
# Run: `python examples/lessons/3_operator_to_matrix.py`, or open it as a notebook in Jupytext or VS Code.

# %%
import numpy as np
from numpy.polynomial import Chebyshev
from scipy.sparse.linalg import spsolve

import galerkin
from opvar import Opvar, s, x

# %% [markdown]
# Column k holds the coefficients of the image of T_k. An integral of T_k needs only T_(k-1), T_(k+1) and a
# constant, so the matrix is a band with one full row.

# %%
V = Opvar(R1=1)
print(galerkin.discretize(V, degree=5).toarray().round(3))

# %% [markdown]
# Every polynomial kernel gives that pattern. Here is Green's operator of -u'' with zero ends.

# %%
G = Opvar(R1=s * (1 - x), R2=x * (1 - s))
galerkin.plot_sparsity(G, degree=24).savefig("lesson_3_sparsity.png")

# %% [markdown]
# The equation (1 - V) u = 1 becomes a sparse linear system. Its solution is exp(x).

# %%
one = galerkin.to_coefficients(1, 14, domain=(0, 1))
u = Chebyshev(spsolve(galerkin.discretize(1 - V, degree=14), one), domain=(0, 1))
print("error in u(1):", abs(u(1) - np.e))


# %% [markdown]
# G has the eigenvalues 1/(k π)². Those of its matrix converge faster than any power of the degree.


# %%
def largest_eigenvalues(degree):
    return np.sort(np.linalg.eigvals(galerkin.discretize(G, degree).toarray()).real)[::-1][:3]


exact = 1 / (np.pi * np.arange(1, 4)) ** 2
galerkin.plot_convergence(largest_eigenvalues, range(3, 20), exact=exact).savefig("lesson_3_convergence.png")
print("errors at degree 16:", abs(largest_eigenvalues(16) - exact))

# %% [markdown]
# Chebyshev polynomials are not orthonormal in L2, so the matrix's norm is not the operator's.
# `galerkin.norm` uses the true inner product and chooses the degree.

# %%
print("matrix:", np.linalg.norm(galerkin.discretize(V, degree=32).toarray(), 2))
print("operator:", galerkin.norm(V), " 2/π:", 2 / np.pi)

# %% [markdown]
# **Try it.** Plot the sparsity of `Opvar(R1="exp(x - s)")`. What sets the width of its band?
