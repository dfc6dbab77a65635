"""What runs the numerical code on JAX. Nothing here knows of samples or kernels."""
