"""A `LabshadowWarning` fails any test that does not expect it."""

import pytest


def may_warn(*beginnings):
    """Marks a test in which warnings that begin with these regular expressions are beside the point."""
    return pytest.mark.filterwarnings(*(f"ignore:{text}:labshadow.LabshadowWarning" for text in beginnings))
