"""The rules that `relyap reproduce` has copied into users' folders import this."""

from relyap.linalg.threads import cores

__all__ = ["cores"]
