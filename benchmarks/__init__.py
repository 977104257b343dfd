"""Speed and quality measurements. Run each as `python -m benchmarks.NAME`; float64 is the default."""

import jax

jax.config.update("jax_enable_x64", True)
