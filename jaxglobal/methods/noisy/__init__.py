"""The search for a noisy objective."""

from jaxglobal.methods.noisy.method import Noisy, admits_noise

__all__ = ["Noisy", "admits_noise"]
