"""The equation language: text or SymPy, to trees, to a model whose constant parameters are still symbols."""
