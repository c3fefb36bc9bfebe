"""Tests that refuse a system whose conditions do not fix one solution."""
