"""This package holds all policy: what users call, how a method and its settings are chosen, and the warnings."""
