"""The closures without memory."""
