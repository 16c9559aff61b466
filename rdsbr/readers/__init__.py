"""Models from TOML and SBML; geometry from images and tables."""
