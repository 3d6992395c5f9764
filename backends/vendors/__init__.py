"""What `QiskitBackend` must know about providers: their limits, jobs, results and errors."""
