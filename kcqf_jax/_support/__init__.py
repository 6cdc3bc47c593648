"""Helpers that know nothing of filters: argument checks, numerics, pytrees, derivatives and random draws."""
