"""The kinds of random measurement. Each draws, stores, builds and inverts its own settings."""
