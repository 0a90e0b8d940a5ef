"""The two drivers of a sweep: step methods for `pm.sample`, and `sample`."""
