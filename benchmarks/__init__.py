"""Speed and quality measurements. Run each as `python -m benchmarks.NAME`; all use float64."""

import jax

jax.config.update("jax_enable_x64", True)
