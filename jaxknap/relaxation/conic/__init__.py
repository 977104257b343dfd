"""The paper's second-order cone program, solved on the host."""

from .layer import ConicLayer

__all__ = ["ConicLayer"]
