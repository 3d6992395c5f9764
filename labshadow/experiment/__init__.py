"""Planning, running and resuming: where schedules, backends and run directories meet."""
