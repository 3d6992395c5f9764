"""The command line. It is thin, and imports what a command needs only when that command runs."""
