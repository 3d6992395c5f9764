"""Schedules, settings, POVMs, and their effects and duals."""
