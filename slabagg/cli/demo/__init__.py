"""Experiments that `slabagg demo` plays."""
