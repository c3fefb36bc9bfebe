"""The exact check of a quadratic form in functions on the unit box and their derivatives and traces."""
