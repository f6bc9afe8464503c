"""The models, by the names that the command line and saved fits use."""

from torchirt.models.base import Model
from torchirt.models.dynamic import Dynamic
from torchirt.models.latent_space import LatentSpace
from torchirt.models.multigroup import MultiGroup
from torchirt.models.multilevel import Multilevel
from torchirt.models.regression import Quantile, Regression
from torchirt.models.unidimensional import Rasch, TwoPL, TwoPNO

_CLASSES: list[type[Model]] = [Rasch, TwoPL, TwoPNO, Regression, Quantile, Multilevel, MultiGroup, LatentSpace, Dynamic]
MODELS = {model.name: model for model in _CLASSES}
