from . import data as data
from . import plugins as plugins
from .backbones.base import Backbone as Backbone
from .config import TrainConfig as TrainConfig
from .data import Dataset as Dataset
from .data import load_data as load_data
from .engines.base import Batch as Batch
from .errors import DivergedError as DivergedError
from .errors import FairNegError as FairNegError
from .errors import InputError as InputError
from .methods.base import BprMethod as BprMethod
from .methods.base import Method as Method
from .methods.closed_form import ClosedFormMethod as ClosedFormMethod
from .negatives import Negatives as Negatives
from .refitting import refit as refit
from .reranking.weights import Reranking as Reranking
from .result import Result as Result
from .saved_model import Model as Model
from .saved_model import load_model as load_model
from .saved_model import save_model as save_model
from .scorers import BlendedModel as BlendedModel
from .scorers import Embeddings as Embeddings
from .scorers import ItemSimilarity as ItemSimilarity
from .trainer import Trainer as Trainer
from .trainer import train as train

__version__: str
