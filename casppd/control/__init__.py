"""Optimal control: state a continuous-time problem, transcribe it and solve it."""

from casppd.control.problem import Problem
from casppd.control.schemes import FiniteElements, Radau
from casppd.control.solution import Solution
from casppd.control.transcription import Transcription

__all__ = ["FiniteElements", "Problem", "Radau", "Solution", "Transcription"]
