"""Each solver turns a `Job` into a stream of `Sample`s, and estimates what that will cost."""
