"""Optimal control: state a continuous-time problem, transcribe it and solve it."""

from casppd.control import storage as _storage
from casppd.control.estimating.estimator import Estimator
from casppd.control.feedback.controller import Controller
from casppd.control.meshes.schemes import Adaptive, FiniteElements, Radau, Shooting
from casppd.control.problem import Problem
from casppd.control.results.solution import Solution
from casppd.control.stating.numbers import ramp
from casppd.control.stating.phase import Phase
from casppd.control.transcribing.transcription import Transcription

__all__ = [
    "Adaptive",
    "Controller",
    "Estimator",
    "FiniteElements",
    "Phase",
    "Problem",
    "Radau",
    "Shooting",
    "Solution",
    "Transcription",
    "ramp",
]

_storage.register()
