"""This package draws pictures of results and of models, with matplotlib."""
