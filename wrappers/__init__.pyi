from .callback import ValueCallback as ValueCallback
from .parallel import FeatureObservation as FeatureObservation
from .parallel import TeamReward as TeamReward
from .parallel import TransitionRecorder as TransitionRecorder
from .seat import SeatEnv as SeatEnv
from .seat import TeamEnv as TeamEnv
from .vec_env import ParallelVecEnv as ParallelVecEnv
