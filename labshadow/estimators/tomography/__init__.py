"""Fitting a whole state to shots, and judging the fit by shots that it has not seen."""
