"""Steps that turn a LinearSystem into an equivalent one of a simpler kind."""
