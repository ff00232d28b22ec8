"""A model's frequency response, prepared once: a search asks for it thousands of times."""

from collections.abc import Callable

import numpy as np

from robustctl.systems.arrays import ComplexArray, RealArray
from robustctl.systems.model import Model, TransferForm

Responder = Callable[[RealArray], ComplexArray]


def responder(model: Model) -> Responder:
    """`Model.response` for a single loop, without expanding its expressions at every call."""
    rational = model.without_delay()
    written_out = isinstance(model.form, TransferForm) and not model.zoh
    system = rational.transfer() if written_out else rational.state_space()

    def respond(omega: RealArray) -> ComplexArray:
        values = system.response(omega).reshape(-1)
        lag = np.exp(-1j * model.delay * omega)
        return np.multiply(values, lag, out=values, where=np.isfinite(values))

    return respond
