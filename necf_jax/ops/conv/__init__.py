"""The networks' convolutions, and the Winograd kernels that run them on a CPU."""
