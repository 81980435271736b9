"""Arrays in, numbers out: convergence, intervals, circular statistics and scores."""
