"""Training and scoring models for sparse recovery."""

from unrolled.sparse.models import SparseRecovery
from unrolled.sparse.training.source import SparseSource
from unrolled.training.source import SOURCES

SOURCES[SparseRecovery] = SparseSource
