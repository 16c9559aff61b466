"""What a user describes: species, reactions, expressions, units, geometry and options."""
