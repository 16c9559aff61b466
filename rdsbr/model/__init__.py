"""What a user describes: species, reactions, expressions and units."""
