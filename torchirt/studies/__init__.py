"""Simulation studies: conditions × replications × models, scheduled in batches and kept in a folder."""

from torchirt.studies.results import StudyResults
from torchirt.studies.study import Study

__all__ = ["Study", "StudyResults"]
