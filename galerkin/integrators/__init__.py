"""Time integrators for ``d/dt (M a + k(t)) = A a + b(t)``. They know nothing of space."""
