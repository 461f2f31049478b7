"""The Markov chain. It knows nothing of files or MPI."""
