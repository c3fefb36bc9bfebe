"""A search for wrong answers: random systems with known solutions, solved through ``galerkin.solve``.

``python -m tests.hunt`` runs 2,000 and prints the tally. The text of a problem is made with SymPy's calculus,
and its solution is evaluated by Python and NumPy, so neither depends on the library.
"""
