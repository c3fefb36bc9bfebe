# %% [markdown]
# # Lesson 2: how boundary conditions become kernels
#
# We solve u'' = v on [0, 1] with u(0) = u(1) = 0 for every v at once. The answer is an operator, u = T v,
# whose kernel is Green's function.
#
# Run: `python examples/lessons/2_greens_functions.py`, or open it as a notebook in Jupytext or VS Code.

# %%
import sympy

import opvar
import pde
from opvar import Opvar, x

# %% [markdown]
# Taylor's formula gives every u with u'' = v: it is c1 + c2 x plus two integrals of v.

# %%
line = Opvar(Q2=[[1, x]])  # from the constants to a function
twice = Opvar(R1=1) ** 2


# %% [markdown]
# A boundary condition is an operator from functions to numbers. Two conditions fix the two constants:
# conditions(line) c + conditions(twice) v = 0.


# %%
def green(conditions):
    on_line, on_twice = (opvar.block([[row] for row in conditions(part)]) for part in (line, twice))
    return twice - line @ on_line.inverse() @ on_twice


T = green(lambda u: [u.at(0), u.at(1)])
print(T)
T.plot().savefig("lesson_2_green.png")

# %% [markdown]
# The conditions now live in the kernel. Whatever v is, T v vanishes at both ends and has v as its second
# derivative.

# %%
print("ends:", T.at(0) == 0, T.at(1) == 0, "  second derivative:", T.diff(2) == 1)
print("u'' = 1 gives u =", T(1))

# %% [markdown]
# Other conditions give other kernels. The Robin condition u'(1) + k u(1) = 0 leaves 1 + k in a denominator.
# At k = -1 the function u = x meets both conditions with u'' = 0, so no Green's function can exist.

# %%
k = sympy.Symbol("k")
print(green(lambda u: [u.at(0), u.diff().at(1) + k * u.at(1)]))

# %% [markdown]
# `pde` takes these steps for any system. The heat equation becomes d/dt (T v) = v, with no boundary
# conditions left to impose.

# %%
heat = pde.System(["u_t = u_xx", "u(0, t) = 0", "u(1, t) = 0"], domain=(0, 1))
print(pde.explain_conversion(heat))
print("the same T:", heat.to_pie().T == T)

# %% [markdown]
# **Try it.** Ask `green` for u'(0) = u'(1) = 0 and explain the error. Then see how `pde` gets round it.
