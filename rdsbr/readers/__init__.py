"""This package reads models from TOML and SBML files, and geometry from images, arrays and CSV tables.

It has three entry points. `models.load` returns a `Model`, `fields.read_field` returns an array for a mask, a zone or
any other value that varies in space, and `graphs.read_graph` returns a `Graph`. Every fault in a file is reported as an
`InputError` that names the place, the cause and the remedy.
"""
