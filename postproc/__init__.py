"""From correlators to kernel functions, vertex and susceptibilities, for the data of any solver."""
