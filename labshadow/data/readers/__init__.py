"""Other tools' files and results. What a reader does not use, it names."""
