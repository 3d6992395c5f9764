"""A user's circuit: reading it, giving it one meaning, and the state that it prepares."""
