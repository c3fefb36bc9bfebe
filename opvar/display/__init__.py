"""Operators for people: as integrals, as code, as pictures and derived step by step."""
