"""One master equation a file: a model goes in, a generator comes out."""
