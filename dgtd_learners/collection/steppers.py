"""The stepper for each kind of env."""

from dgtd_learners.collection.minari import MinariStepper
from dgtd_learners.collection.parallel import ParallelStepper
from dgtd_learners.collection.sb3 import SB3Stepper
from dgtd_learners.collection.single import GymStepper
from dgtd_learners.collection.stepping import Stepper
from dgtd_learners.collection.vectors import VectorStepper

STEPPERS: dict[str, type[Stepper]] = {
    "parallel": ParallelStepper,
    "gym": GymStepper,
    "vector": VectorStepper,
    "sb3": SB3Stepper,
    "minari": MinariStepper,
}
