"""Model and geometry files in; result files out."""
