# %% [markdown]
# # Lesson 1: the algebra
#
# Partial integral operators add, compose and have adjoints, as matrices do. We see why, check a law, and
# solve an integral equation.
#
# Run: `python examples/lessons/1_algebra.py`, or open it as a notebook in Jupytext or VS Code.

# %%
import numpy as np

import opvar
from opvar import Opvar, s, x

# %% [markdown]
# The Volterra operator integrates from the left end. Its kernel is 1 below the diagonal and 0 above it.

# %%
V = Opvar(R1=1)
print(V)
print("V(x^2) =", V(x**2))

# %% [markdown]
# Integrating three times is one integral again. This is Cauchy's formula for repeated integrals.

# %%
print(V**3)

# %% [markdown]
# The adjoint integrates from the right end, since exchanging x and s exchanges the two triangles.
# A product of the two has a kernel on both, which is why an operator needs both R1 and R2.

# %%
print(opvar.explain_adjoint(V))
print(opvar.explain_composition(V, V.H))
(V @ V.H).plot().savefig("lesson_1_kernel.png")

# %% [markdown]
# Order matters. Multiplying by x does not commute with integrating, and what is left over is V².

# %%
X = Opvar(R0=x)
print("X V - V X == V²:", X @ V - V @ X == V**2)

# %% [markdown]
# The equation u(x) = f(x) + ∫ from 0 to x of u(s) ds reads (1 - V) u = f. The series 1 + V + V² + ...
# has the terms of the exponential in its kernel.

# %%
resolvent = (1 - V).inverse(exact=True)
print(resolvent)
print("For f = 1, u =", resolvent(1))

# %% [markdown]
# Where there is no closed form, the same line works in floating point.

# %%
K = Opvar(R1=lambda x, s: np.sin(x * s), R2=x - s)
u = (1 - K).inverse()(np.cos)
print("u(0.5) =", u(0.5), "with residual", (1 - K)(u)(0.5) - np.cos(0.5))

# %% [markdown]
# **Try it.** Predict the kernel of `V.H @ V` before you print it. Then find `(1 + V @ V).inverse(exact=True)`
# and say which differential equation it solves.
