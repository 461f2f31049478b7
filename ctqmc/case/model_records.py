"""An impurity problem as it is stored in a result."""

from ..bath import bath_from_records
from ..model import Model
from ..postproc.arrays import Records


def model_records(model: Model) -> Records:
    return {"beta": model.beta, "levels": model.levels, "interaction": model.interaction, "bath": model.bath.records()}


def model_from_records(records: Records) -> Model:
    return Model(float(records["beta"]), records["levels"], records["interaction"], bath_from_records(records["bath"]))
