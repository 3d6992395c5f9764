"""Outcomes in rows and columns: text, workbooks and JSON records."""
