"""The same problems, at the same error, on opvar and on what a Python user would pick instead."""
