"""`table` and `plot_estimates`: each layout, beside the code that gathers its numbers."""
