"""The Dataset, its run directory, and other tools' files."""
