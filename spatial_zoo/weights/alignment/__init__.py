"""Match any kind of weights to the rows of the data, by id."""
