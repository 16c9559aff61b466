"""Each solver turns a `Problem` and its `Settings` into a stream of `Sample`s, and estimates what that will cost."""
