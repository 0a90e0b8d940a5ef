"""What a run keeps so that it can go on: in its result, for `resume`, and on disk, for `checkpoint`."""
