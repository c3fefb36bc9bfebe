"""Linear systems in several space variables: how they are read and checked, and their PIEs."""
