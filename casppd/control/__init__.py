"""Optimal control: state a continuous-time problem, transcribe it and solve it."""

from casppd.control.controller import Controller
from casppd.control.phase import Phase
from casppd.control.problem import Problem
from casppd.control.schemes import Adaptive, FiniteElements, Radau, Shooting
from casppd.control.solution import Solution
from casppd.control.transcription import Transcription

__all__ = [
    "Adaptive",
    "Controller",
    "FiniteElements",
    "Phase",
    "Problem",
    "Radau",
    "Shooting",
    "Solution",
    "Transcription",
]
