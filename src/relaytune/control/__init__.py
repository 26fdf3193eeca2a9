"""Models, PID forms, margins and responses. This package does no I/O."""
