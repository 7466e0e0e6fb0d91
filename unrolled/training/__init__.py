"""Hydra and Lightning around a model, its data and a loss."""

from unrolled.training._muon import Muon

__all__ = ["Muon"]
