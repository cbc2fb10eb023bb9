"""Formulas as data: parsed, rearranged, evaluated and printed, but never executed as code."""
