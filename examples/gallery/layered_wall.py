"""Steady heat through brick and insulation, in SI units. The flux is continuous at the joint.

Run: python examples/gallery/layered_wall.py
"""

import galerkin
import pde

wall = pde.System("dx(where(x < 0.2, 0.8, 0.04)*T_x) = 0; T(0) = 293; T(0.3) = 273", domain=(0, 0.3))
joint = galerkin.solve(wall)["T"](0.2)

brick, insulation = 0.2 / 0.8, 0.1 / 0.04
expected = 293 - 20 * brick / (brick + insulation)
print(f"temperature at the joint {joint:.10f} K, by resistances {expected:.10f} K")
assert abs(joint - expected) < 1e-10
