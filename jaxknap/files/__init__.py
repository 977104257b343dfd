"""Reading problems from files as people save them, and saving them exactly."""

from .loading import cohn_barnhart, load, load_all
from .saved.own_format import save

__all__ = ["cohn_barnhart", "load", "load_all", "save"]
